"""Trajectory logs as robots and tools write them: each is read correctly, or refused."""

import logging
import pickle
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import ENCODINGS

import etlgym
from etlgym import InputError, Task
from etlgym.inputs.motion_log import Coordinate, Reading, read_samples
from etlgym.tasks.identity import identity_of
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.serialise import PackedTask

SAMPLES = Path(__file__).parents[1] / "data" / "inputs"
JOINTS = [Coordinate("shoulder_joint", "angle"), Coordinate("elbow_joint", "angle")]
TIMES = np.arange(61) * 0.02
SHOULDER, ELBOW = 0.5 * np.sin(2 * TIMES), 1 + 0.2 * TIMES
ROWS = np.column_stack([TIMES, SHOULDER, ELBOW])
#: What a column can hold.
SIGNALS = {
    "t": TIMES,
    "ms": 1000 * TIMES,
    "min": TIMES / 60,
    "unix_ms": 1.7e12 + 1000 * TIMES,
    "unix_ns": 1.7e18 + 1e9 * TIMES,
    "sec": 1.7e9 + np.arange(61) // 50,
    "nsec": np.arange(61) % 50 * 2e7,
    "n": np.arange(61.0),
    "s": SHOULDER,
    "e": ELBOW,
    "s_deg": np.degrees(SHOULDER),
    "e_deg": np.degrees(ELBOW),
    "x": 0.3 * np.cos(3 * TIMES),
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The calibration of Pendulum")


def task(reference, model="arm.urdf", **options):
    return Task("arm", SAMPLES / model, reference=reference, **{"ticks": 110} | options)


def halfway(scenario):
    return scenario.reference.at(np.array([0.5]))[0, 0]


def printed_options(message):
    return tomllib.loads("\n".join(line for line in str(message).split("\n") if line[:4] == "    "))


def table_text(headings, signals, separator=",", decimal="."):
    columns = [SIGNALS[name].tolist() for name in signals.split()]
    rows = [[repr(x).replace(".", decimal) for x in row] for row in zip(*columns, strict=True)]
    return "\n".join(map(separator.join, [headings.split(","), *rows])) + "\n"


def write(headings, signals):
    Path("log.csv").write_text(table_text(headings, signals), "utf-8")
    return "log.csv"


@pytest.mark.parametrize(
    "name",
    [
        *("topic-headings", "counter-first", "rostopic", "rtde", "sparse", "degrees"),
        *("matlab-timetable", "moveit-repeated-end", "simulink-metadata"),
    ],
)
def test_a_sample_is_read_with_no_options_however_it_was_saved(folder, name):
    sample = SAMPLES / f"motion-{name}.csv"
    assert halfway(Scenario(task(sample))) == pytest.approx([0.421, 1.1], abs=1e-3)
    rows, text = read_samples("reference", str(sample), JOINTS, Reading()).rows, sample.read_text()
    texts = text.upper(), text.lower(), text.replace(",", ";"), text.replace(",", "\t")
    for content in [*map(str.encode, texts), *(encode(text) for encode in ENCODINGS.values())]:
        (folder / "log.csv").write_bytes(content)
        assert (read_samples("reference", "log.csv", JOINTS, Reading()).rows == rows).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("libfranka", {"time_unit": "ms", "ticks": 240}),
        ("ros2-echo", {"position_columns": [7, 6], "ticks": 240}),
        ("rtde", {"ticks": 236}),
    ],
)
def test_a_sample_is_refused_with_all_the_lines_that_make_it_work(name, options):
    sample = SAMPLES / f"motion-{name}.csv"
    with pytest.raises(InputError) as refusal:
        Scenario(task(sample, ticks=2000))
    assert printed_options(refusal.value) == options
    assert halfway(Scenario(task(sample, **options))) == pytest.approx([0.421, 1.1], abs=1e-3)


def test_milliseconds_that_could_be_seconds_get_a_warning():
    sample = SAMPLES / "motion-libfranka-short.csv"
    with pytest.warns(UserWarning, match="no unit of time") as caught:
        Scenario(task(sample))
    scenario = Scenario(task(sample, **printed_options(caught[0].message)))
    assert halfway(scenario) == pytest.approx([0.421, 1.1], abs=1e-3)
    assert "31 waypoints over 600 s" in Scenario(task(sample, time_unit="s")).understood


def test_a_log_with_no_time_is_refused_for_that():
    with pytest.raises(InputError, match="has no time column"):
        Scenario(task(SAMPLES / "motion-no-time.csv"))


def test_only_a_log_of_a_continuous_joint_is_unwrapped():
    sample = SAMPLES / "motion-wraps-at-pi.csv"
    scenario = Scenario(task(sample, "arm-continuous.urdf"))
    assert halfway(scenario) == pytest.approx([0.421, 3.2], abs=1e-3)
    assert np.abs(scenario.reference.at(TIMES[:27])[:, 2]).max() <= 2
    assert "elbow_joint was unwrapped" in scenario.understood
    waypoints = Scenario(task([[0, 0, -2], [8, 0, 2]], "arm-continuous.urdf", ticks=1600))
    assert waypoints.reference.at(np.array([8.0]))[0, 0, 1] == pytest.approx(2)
    with pytest.raises(InputError, match="outside its range"):
        Scenario(task(sample))


@pytest.mark.parametrize(
    ("headings", "signals"),
    [
        ("t,q2,q1", "t e s"),
        ("Zeit,Elbow,Shoulder", "t e s"),
        ("when,first,second", "t s e"),
        ("t,ElbowJoint_deg,ShoulderJoint_deg", "t e_deg s_deg"),
        ("t,elbow_joint_vel,elbow_joint_pos,shoulder_joint_pos,shoulder_joint_eff", "t x e s x"),
        ("t,elbow_joint (rad/s),elbow_joint (rad),shoulder_joint (rad)", "t x e s"),
        (
            "t,cmd/elbow_joint,cmd/shoulder_joint,state/elbow_joint,state/shoulder_joint",
            "t x x e s",
        ),
        ("timestamp,target_q_0,target_q_1,actual_q_0,actual_q_1", "t x x s e"),
        ("frame,stamp.sec,stamp.nanosec,q0,q1,tau0,tau1", "n sec nsec s e x x"),
        ("t,joint_mode_0,joint_mode_1,target_q_0,target_q_1", "t x x s e"),
        ("time,S,T", "t s e"),
        ("V1,V2,V3", "t s e"),
        ("0,1,2", "t s e"),
        ("t,elbow_angular_position,shoulder_angular_position", "t e s"),
        ("%time,field.header.stamp,q0,q1", "n unix_ns s e"),
        ("solve_time,wall_time,q0,q1", "x unix_ms s e"),
        ("shoulder_joint,elbow_joint,millis", "s e ms"),
        ("t,action.elbow.pos,action.shoulder.pos,obs.elbow.pos,obs.shoulder.pos", "t x x e s"),
        ("t,u,v", "t s e"),
        ("Time (min),q1,q2", "min s e"),
        ("Zeit [s],A1 [Grad],A2 [Grad]", "t s_deg e_deg"),
        ("TIMEMS,ELBOWPOS,SHOULDERPOS", "ms e s"),
        ("Time (mS),q1deg,q2deg", "ms s_deg e_deg"),
        ("time_mSec,elbowangledeg,shoulderangledeg", "ms e_deg s_deg"),
        ("TimeInSec,TimeInNanoSec,q1,q2", "sec nsec s e"),
        ("t,jointvel1,jointvel2,jointpos1,jointpos2", "t x x s e"),
    ],
)
def test_columns_are_chosen_by_their_headings(folder, headings, signals):
    rows = read_samples("reference", write(headings, signals), JOINTS, Reading()).rows
    np.testing.assert_allclose(rows, ROWS, atol=1e-6)


@pytest.mark.parametrize(
    ("headings", "signals", "cause"),
    [
        ("t,elbow_joint,other", "t e s", "no heading for the position of shoulder_joint"),
        ("t,qd1,qd2", "t s e", "no heading for the position"),
        ("t,a,b,c", "t s e x", "4 columns, and needs 3"),
        ("t,q1,q2,q3", "t s e x", "3 numbered positions"),
        ("t,left_q1,left_q2,right_q1,right_q2", "t s e x x", "several groups"),
        ("t,a/elbow_joint,a/shoulder_joint,b/elbow_joint", "t e s x", "single out"),
        ("sim_time,wall_time,q1,q2", "t unix_ms s e", "several columns of times"),
        ("seq,when,q1,q2", "n t s e", "no heading that names the time"),
        ("t,q1,q2", "t s_deg e_deg", "outside its range"),
        ("t,q1 (deg),q2", "t s_deg e_deg", "unit of some angles"),
        ("t,a,b,c", "ms s_deg e_deg x", "4 columns"),
    ],
)
def test_the_lines_that_a_refusal_prints_work(folder, headings, signals, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Scenario(task(write(headings, signals)))
    scenario = Scenario(task("log.csv", **printed_options(refusal.value)))
    assert halfway(scenario) == pytest.approx([0.421, 1.1], abs=1e-3)


@pytest.mark.parametrize(
    ("headings", "options", "cause"),
    [
        ("t,angle,velocity", {}, "no heading for the position"),
        ("T,ELBOWENC,SHOULDERENC", {}, "no heading for the position"),
        ("t,jointvel1,jointvel2", {}, "no heading for the position"),
        ("seq,q1,q2", {}, "no time column"),
        ("t,joint_id,position", {}, "no heading for the position"),
        ("t,x,v", {}, "no heading for the position"),
        ("t,elb,sho", {}, "no heading for the position"),
        ("t,q1 (rev),q2 (rev)", {}, "must be in rad or deg"),
        ("t,q1 (mm),q2 (mm)", {}, "must be in rad or deg"),
        ("t,a,b", {"time_column": "time"}, "no column of that name.*1 't', 2 'a'"),
        ("t,a,b", {"position_columns": [2, 4]}, "no column of that name or number"),
        ("t,a,b", {"position_columns": ["a"]}, "one entry for each"),
        ("t,a,b", {"position_columns": ["a", 2]}, "twice"),
        ("t,a,b", {"topic": "/joint_states"}, "is for a ROS bag"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(folder, headings, options, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(task(write(headings, "t s e"), **options))


def test_joints_with_no_names_are_not_matched_by_their_indices(folder):
    joints = [Coordinate("#0", "angle"), Coordinate("#1", "angle")]
    assert (
        read_samples("reference", write("t,q1,q2", "t s e"), joints, Reading()).rows == ROWS
    ).all()


def test_a_path_is_read_by_its_axes_and_in_its_unit(folder):
    axes = [Coordinate(axis, "length") for axis in "xyz"]
    path = write("t,pz [mm],py [mm],px [mm],force_x", "t e s n x")
    expected = np.column_stack([TIMES, SIGNALS["n"], SHOULDER, ELBOW]) / (1, 1000, 1000, 1000)
    np.testing.assert_allclose(read_samples("path", path, axes, Reading()).rows, expected)


def test_options_to_read_a_table_need_one():
    with pytest.raises(InputError, match="need a table"):
        task([0.1, 0.2], degrees=True)
    assert task("a.csv", degrees=True).replace(reference=[0.1, 0.2]).degrees is None
    assert task("a.csv", degrees=True).replace(reference="b.csv").degrees


def test_positions_follow_the_names_in_each_row(folder):
    lines = ["time,name0,name1,position0,position1"]
    for index, (t, s, e) in enumerate(ROWS.tolist()):
        orders = f"shoulder_joint,elbow_joint,{s},{e}", f"elbow_joint,shoulder_joint,{e},{s}"
        lines += f"{t},{orders[index % 2]}", f"{t},left_finger,right_finger,0.04,0.04"
    (folder / "log.csv").write_text("\n".join(lines))
    assert (read_samples("reference", "log.csv", JOINTS, Reading()).rows == ROWS).all()


def test_rows_that_list_other_names_are_not_read_in_order(folder):
    text = (SAMPLES / "motion-rostopic.csv").read_text()
    (folder / "log.csv").write_text(text.replace("elbow_joint", "wrist"))
    with pytest.raises(InputError, match="lists the joints wrist, shoulder_joint"):
        Scenario(task("log.csv"))
    (folder / "log.csv").write_text(text.replace("_joint", "_left"))
    with pytest.raises(InputError) as refusal:
        Scenario(task("log.csv"))
    scenario = Scenario(task("log.csv", **printed_options(refusal.value)))
    assert halfway(scenario) == pytest.approx([0.421, 1.1], abs=1e-3)


def test_joints_that_are_logged_in_turn_are_interpolated(folder):
    lines = [f"{t},{s},\n{t + 0.01},,{e + 0.002}" for t, s, e in ROWS.tolist()]
    (folder / "log.csv").write_text("\n".join(["t,q1,q2", *lines]))
    start = Scenario(task("log.csv")).reference.at(np.array([0.49]))[0, 0]
    assert start == pytest.approx([0.421, 1.1], abs=1e-3)
    (folder / "log.csv").write_text("t,q1,q2\n0,0,0\n1,,1\n2,1,1")
    with pytest.raises(InputError, match="no position of shoulder_joint at 1 s"):
        Scenario(task("log.csv"))


def test_a_speed_past_the_models_limit_gets_a_warning():
    with pytest.warns(UserWarning, match="shoulder_joint at 3 per second.*limit is 2"):
        Scenario(task(ROWS * (1, 3, 1)))


def test_what_was_understood_is_said_and_logged_once(folder, caplog):
    write("time_ms,elbow (deg),shoulder (deg)", "ms e_deg s_deg")
    with caplog.at_level(logging.INFO, "etlgym"):
        first, _ = (Scenario(task("log.csv", ticks=ticks)) for ticks in (50, 60))
    assert first.understood.startswith(
        "The time is 'time_ms', shoulder_joint is 'shoulder (deg)', elbow_joint is 'elbow (deg)'. "
        "Times are in ms, and positions in deg. The log has 61 samples over 1.2 s, at 50 Hz."
    )
    assert caplog.messages == [f"log.csv: {first.log}"]
    assert Scenario(task([0.1, 0.2])).understood is None


def test_how_a_file_is_read_changes_neither_identity_nor_portability(folder):
    options = {"time_column": 3, "time_unit": "ms", "position_columns": ["b"], "degrees": True}
    pendulum = etlgym.TASKS["Pendulum-v0"].replace(ticks=50)
    read = pendulum.replace(reference=write("a,b,c", "x s_deg ms"), **options)
    assert identity_of(read).matches(identity_of(pendulum.replace(reference=ROWS[:, :2])))
    packed, pieces = PackedTask.of(read), Scenario(read).reference.pieces
    (folder / "log.csv").unlink()
    np.testing.assert_array_equal(Scenario(pickle.loads(packed.payload)).reference.pieces, pieces)


def random_layout(random):
    """The bytes of a file that holds `ROWS`."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    time = pick(
        *([("time", "t")], [("Time (ms)", "ms")], [("__time", "unix_ns")], [("ros_time", "t")]),
        *([("timestamp", "unix_ms")], [("stamp.secs", "sec"), ("stamp.nsecs", "nsec")]),
    )
    names = pick(("shoulder_joint", "elbow_joint"), ("Shoulder", "Elbow"), ("q0", "q1"))
    names = pick(names, names, names, ("joint_1", "joint_2"), ("first", "elbow_joint"))
    form = pick("{}", "/arm/{}/position", "actual_{}", "{}.pos")
    unit, ending = pick(("", ""), (" [rad]", ""), ("_deg", "_deg"), (" (°)", "_deg"))
    groups = [time] + [
        [(form.format(n) + unit, s + ending)] for n, s in zip(names, "se", strict=True)
    ]
    for extra in ("{}_velocity", "target_{}", "/arm/{}/effort"):
        groups += pick([], [], [[(extra.format(name), "x")] for name in names])
    groups += pick([], [[("seq", "n")]])
    columns = [column for at in random.permutation(len(groups)) for column in groups[at]]
    headings, signals = zip(*columns, strict=True)
    separator, decimal = pick((",", "."), (";", ","), ("\t", "."), ("\t", ","), (" | ", "."))
    text = table_text(",".join(headings), " ".join(signals), separator, decimal)
    text = pick("", "Run 7\n\n", "# logger 2.1\n") + text + pick("", "-----\n", "End of log\n")
    text = pick(str, str.upper, str.lower)(text)
    return pick(str.encode, *ENCODINGS.values())(text)


def test_one_trajectory_in_many_layouts_reads_the_same_or_is_refused(folder):
    random, refused = np.random.default_rng(0), []
    for _ in range(300):
        content = random_layout(random)
        (folder / "log.csv").write_bytes(content)
        try:
            with warnings.catch_warnings(action="error"):
                rows = read_samples("reference", "log.csv", JOINTS, Reading()).rows
        except InputError as error:
            refused.append(str(error))
        else:
            np.testing.assert_allclose(rows, ROWS, atol=1e-6, err_msg=repr(content[:400]))
    # Only the layouts that name one joint and not the other are ambiguous.
    assert refused and [message for message in refused if "first" not in message.lower()] == []


@pytest.mark.parametrize(
    ("header", "signals"),
    [
        ("% time elbow shoulder", "t e s"),
        ("Time (ms) elbow [deg] shoulder [deg]", "ms e_deg s_deg"),
        ("t q1 q2\n(ms) (deg) (deg)", "ms s_deg e_deg"),
        ("% ZeitInSec ZeitInNanoSec axisQMsr_arm_1[0] axisQMsr_arm_1[1]", "sec nsec s e"),
    ],
)
def test_headings_between_spaces_stay_above_their_columns(folder, header, signals):
    (folder / "log.csv").write_text(table_text(header, signals, " "))
    rows = read_samples("reference", "log.csv", JOINTS, Reading()).rows
    np.testing.assert_allclose(rows, ROWS, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time,name,position_0,position_1", "{t},\"['elbow_joint', 'shoulder_joint']\",{e},{s}"),
        ("time,name,position", "{t},\"['elbow_joint', 'shoulder_joint']\",\"({e}, {s})\""),
        ("action,observation.state,timestamp,index", "[0.1 0.2],[{s} {e}],{t},7"),
    ],
)
def test_lists_in_cells_are_read_as_columns(folder, header, row):
    lines = [row.format(t=t, s=s, e=e) for t, s, e in ROWS.tolist()]
    (folder / "log.csv").write_text("\n".join([header, *lines]))
    assert (read_samples("reference", "log.csv", JOINTS, Reading()).rows == ROWS).all()


def test_columns_that_are_all_headed_v_are_positions_with_a_warning(folder):
    with pytest.warns(UserWarning, match="not velocities") as caught:
        scenario = Scenario(task(write("t,v1,v2", "t s e")))
    assert halfway(scenario) == pytest.approx([0.421, 1.1], abs=1e-3)
    Scenario(task("log.csv", **printed_options(caught[0].message)))


@pytest.mark.parametrize("time", ["{:.2f}", "0 days 00:00:{:09.6f}", "2025-03-14 12:00:{:06.3f}"])
def test_a_pandas_index_of_times_is_the_time(folder, time):
    lines = [f"{time.format(t)},{s},{e}" for t, s, e in ROWS.tolist()]
    (folder / "log.csv").write_text("\n".join([",q1,q2", *lines]))
    rows = read_samples("reference", "log.csv", JOINTS, Reading()).rows
    np.testing.assert_allclose(rows, ROWS, atol=1e-6)
    with pytest.raises(InputError, match="has no time column"):
        read_samples("reference", write(",q1,q2", "n s e"), JOINTS, Reading())
