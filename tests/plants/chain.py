"""A chain of four joints with replaceable parts, and strategies that generate them."""

from hypothesis import strategies as st

from etlgym.plants.robot import load_robot

JOINTS = ["a", "b", "c", "d"]
CHAIN = """<mujoco>
  <compiler angle="radian" {compiler}/>
  <option {option}><flag {flags}/></option>
  <default><joint armature="0.5"/>
    <geom size="0.03" type="capsule" fromto="0 0 0 .3 .1 0"/></default>
  <worldbody>
    <site name="anchor" pos="0.2 0.5 0.9"/>
    <body {body}>
      <joint name="a" axis="0 1 0" {a}/> <geom {geom}/>
      <frame pos="0.3 0 0" euler="0.3 0 0.2"><body euler="0 0.4 0">
        <joint name="b" axis="1 1 0" pos="0 0.1 0" {b}/>
        <frame euler="0 0 1"><joint name="c" axis="1 0 0" type="slide" {c}/></frame> <geom/>
        <body pos="0.3 0 0" {body}>
          <joint name="d" axis="0 1 1" pos="0.05 0 0" {d}/> <geom/> <site name="tip" pos="0.3 0 0"/>
        </body>
      </body></frame>
    </body>
  </worldbody>
  <tendon>{tendons}</tendon>
  <actuator>{actuators}</actuator>
</mujoco>"""
MOTORS = "".join(
    f'<motor joint="{name}" gear="2" damping="0.1" armature="0.02"/>' for name in JOINTS
)


def some(*choices):
    return st.lists(st.sampled_from(choices), unique=True).map(" ".join)


def flags(*names):
    return st.lists(st.sampled_from(names), unique=True, max_size=2).map(
        lambda chosen: " ".join(f'{name}="disable"' for name in chosen)
    )


def chain(**parts):
    blank = ("compiler", "option", "flags", "body", "geom", "tendons", "actuators", *JOINTS)
    return CHAIN.format(**dict.fromkeys(blank, "") | parts)


def loaded(file, text, **options):
    file.write_text(text)
    return load_robot(file, **options)
