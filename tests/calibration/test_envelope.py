import dataclasses
import math

import pytest

import etlgym
from etlgym.base.seeds import HELD_OUT
from etlgym.bench.comparison import compare
from etlgym.calibration import envelope
from etlgym.tasks.calibration import ClaimCheck

ARM = """<mujoco>
  <default>
    <joint axis="0 1 0" damping="0.3" armature="0.05"/>
    <geom type="capsule" size="0.025" fromto="0 0 0 0.3 0 0"/>
  </default>
  <worldbody><body pos="0 0 0.5"><joint name="a"/><geom/>
    <body pos="0.3 0 0"><joint name="b"/><geom/><site name="tip" pos="0.3 0 0"/></body>
  </body></worldbody>
</mujoco>"""
PENDULUM = etlgym.TASKS["Pendulum-v0"].replace(ticks=60)


def circle(time):
    return 0.4 + 0.1 * math.cos(2 * time), 0.0, 0.5 + 0.1 * math.sin(2 * time)


def test_a_new_calibrations_bound_holds_from_a_start_far_off_the_path(folder):
    (folder / "arm.xml").write_text(ARM)
    task = etlgym.Task("arm", "arm.xml", path=circle, site="tip", start=(0.3, 0.8), ticks=80)
    task = etlgym.calibrate(task.replace(torque_limits=(40, 20)))
    task.calibration.save("arm.json")
    assert etlgym.Calibration.load("arm.json").check == ClaimCheck(seeds=10, kept=10)
    for policy in ("envelope-trigger", "shielded-never", "shielded-random+random"):
        for found in etlgym.evaluate(policy, task, HELD_OUT[:5], compare=False).episodes:
            assert (found.broken, found.crossings) == ({}, 0)


def test_seeds_that_fail_the_check_join_the_fit_and_new_ones_check_it(monkeypatch):
    checked = []

    def fail_once(env, rates, seeds):
        checked.append((rates, set(seeds)))
        return ([seeds[0]], 0.5) if len(checked) == 1 else ([], 0.0)

    monkeypatch.setattr(envelope, "_check", fail_once)
    found = envelope.fit_envelope(PENDULUM)
    (first, first_seeds), (second, second_seeds) = checked
    assert second.base > first.base + 0.5 and second.smallest_budget > first.smallest_budget
    assert not first_seeds & second_seeds and found.envelope == second


def test_a_bound_that_fails_its_check_is_reported(monkeypatch):
    def too_tight(env, rates, seeds):
        return dataclasses.replace(rates, base=0.0, smallest_budget=5.0, largest_budget=5.0)

    monkeypatch.setattr(envelope, "_find_budgets", too_tight)
    assert "only 0 of 10 held-out" in envelope.why_no_bound(
        PENDULUM, envelope.fit_envelope(PENDULUM)
    )
    monkeypatch.setattr(envelope, "_find_budgets", envelope._find_budgets)
    with pytest.warns(UserWarning, match="cannot be claimed.*no tolerance was found"):
        etlgym.calibrate(PENDULUM.replace(ticks=1))


def test_calibrating_a_lossy_task_says_that_the_bound_is_not_claimed_there(quick_calibration):
    with pytest.warns(UserWarning, match="cannot be claimed.*only without loss"):
        etlgym.calibrate(PENDULUM.replace(ticks=35, loss=0.1))


@pytest.mark.parametrize(("loss", "claimed"), [(0.0, "yes"), (0.3, "packet_loss")])
def test_compare_shows_the_bound_and_whether_it_was_claimed(loss, claimed):
    found = compare(PENDULUM.replace(loss=loss), ["envelope-trigger", "random"], [0])
    table = found.table()
    envelope, random = (dict(zip(table.header, row, strict=True)) for row in table.rows)
    bound = found.episodes["envelope-trigger"][0].bound
    assert float(envelope["bound"]) == pytest.approx(bound, rel=0.01)
    assert (
        claimed in envelope["assumptions held"]
        and random["bound"] == random["assumptions held"] == "-"
    )


@pytest.mark.parametrize(("latency", "claimed"), [(0.0, "yes"), (0.03, "no (ψ ≤ 144 φ violated)")])
def test_the_papers_bound_is_claimed_only_while_its_premise_holds(latency, claimed):
    table = compare(PENDULUM.replace(latency=latency), ["double-trigger"], [0]).table()
    assert table.rows[0][table.header.index("assumptions held")] == claimed
