"""A policy that hangs or kills its process is a fault, and the other episodes go on."""

import math
import os
import sys

import psutil
import pytest
from helpers import python

import etlgym
from etlgym import InputError
from etlgym.execution import isolation

QUICK = {"tasks": "Pendulum-v0", "seeds": range(3), "options": {"ticks": 40}}
POLICY = """
import ctypes, faulthandler, os, re, signal, subprocess, sys, time
def policy(observation, info, faulty_seed=None):
    if info["tick"] == 5 and info["policy_seed"] == faulty_seed:
        print("last output")
        {}
    return 1, 1
"""
STOPS = {
    "while True: pass": "timed out after 0.5 s",
    "re.match('(a+)+$', 'a' * 99 + 'b')": "timed out after 0.5 s",
    "os._exit(0)": "its process died (exit code 0)",
}
if sys.platform == "win32":  # a process ends with an exit code, and ctypes catches a bad address
    STOPS["os.kill(os.getpid(), signal.SIGTERM)"] = "its process died (exit code 15)"
    STOPS["os.abort()"] = "its process died (exit code"
else:
    STOPS["os.kill(os.getpid(), signal.SIGKILL)"] = "its process died (signal 9"
    STOPS["faulthandler.disable(); ctypes.string_at(0)"] = "its process died (signal 11"


def on_seed(seed):
    return {"faulty_seed": etlgym.make("Pendulum-v0").reset(seed=seed)[1]["policy_seed"]}


def check_only_seed_1_faults(cause, **arguments):
    result = etlgym.evaluate(
        "mine.py:policy", parameters=on_seed(1), timeout=0.5, **QUICK, **arguments
    )
    (fault,) = result.faults
    assert fault.startswith(f"Pendulum-v0, seed 1: {cause}")
    assert [(e.failed, e.ticks) for e in result.episodes] == [(False, 40), (True, 0), (False, 40)]
    assert result.episodes[1].cost == 6
    return result


@pytest.mark.parametrize(("stop", "cause"), STOPS.items())
def test_a_hang_or_a_death_is_that_episodes_fault(folder, capsys, stop, cause):
    (folder / "mine.py").write_text(POLICY.format(stop))
    check_only_seed_1_faults(cause)
    assert "last output" in capsys.readouterr().out


@pytest.mark.parametrize("stop", list(STOPS)[1:3])
def test_workers_and_systems_that_cannot_fork_give_the_same_result(folder, monkeypatch, stop):
    (folder / "mine.py").write_text(POLICY.format(stop))
    expected = check_only_seed_1_faults(STOPS[stop], jobs=2)
    monkeypatch.setattr(isolation, "can_fork", lambda: False)
    assert check_only_seed_1_faults(STOPS[stop]) == expected


def test_a_timeout_also_ends_what_the_policy_started(folder):
    sleeper = "subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(60)'])"
    start = f"open('pid', 'w').write(str({sleeper}.pid)); time.sleep(60)"
    (folder / "mine.py").write_text(POLICY.format(start))
    check_only_seed_1_faults("timed out")
    pid = int((folder / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.skipif(sys.platform == "win32", reason="a kill looks like any other exit code")
def test_an_episode_that_is_killed_once_is_run_again(folder):
    once = "os.path.exists('x') or (open('x', 'w'), os.kill(os.getpid(), signal.SIGKILL))"
    (folder / "mine.py").write_text(POLICY.format(once))
    result = etlgym.evaluate("mine.py:policy", parameters=on_seed(1), **QUICK)
    assert result.faults == [] and (folder / "x").exists()


def test_a_constructor_that_dies_is_a_fault_and_a_file_that_exits_is_refused(folder):
    assert len(etlgym.evaluate(lambda env: os._exit(3), **QUICK).faults) == 3
    (folder / "mine.py").write_text("import sys; sys.exit(0)")
    with pytest.raises(InputError, match="SystemExit"):
        etlgym.evaluate("mine.py:policy", **QUICK)


def test_the_limit_holds_for_a_built_in_policy_but_not_for_the_reference():
    result = etlgym.evaluate("random", "Pendulum-v0", [0], timeout=0.001)
    assert "timed out" in result.faults[0] and not result.reference_episodes[0].failed


@pytest.mark.parametrize("timeout", [0, -1, math.nan, "1"])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(InputError, match="timeout must be"):
        etlgym.evaluate("random", timeout=timeout, **QUICK)


def test_each_command_takes_a_timeout(folder, cli):
    (folder / "mine.py").write_text("import time\ndef policy(o, info, x=1): time.sleep(60)")
    short = ("--task", "Pendulum-v0", "--seeds", 1, "--timeout", 0.2)
    code, _, errors = cli("evaluate", "mine.py:policy", *short, "--out", "r.json")
    assert code == 1 and "Pendulum-v0, seed 1000000: timed out" in errors
    assert cli("leaderboard", "verify", "r.json", "--timeout", 0.2)[0] == 0
    code, _, errors = cli("tune", "mine.py:policy", *short, "--range", "x=1:2", "--budget", 1)
    assert code == 2 and "Pendulum-v0, seed 0: timed out" in errors


@pytest.mark.parametrize("forks", [True, False])
def test_a_script_needs_no_main_guard(folder, forks):
    (folder / "script.py").write_text(f"""
import etlgym
from etlgym.execution import isolation
if not {forks}: isolation.can_fork = lambda: False
PERIOD = 2
print("begun")
print(etlgym.evaluate(lambda o, info: (info["tick"] % PERIOD == 0, 0), **{QUICK}).episodes[2].sends)
""")
    assert python("script.py").stdout.split() == ["begun", "20"]
