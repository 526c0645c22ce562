"""Results do not depend on where they ran, and finished episodes outlive their process."""

import errno
import os
import signal
import subprocess
import sys
from functools import partial
from importlib import metadata
from pathlib import Path

import psutil
import pytest
from helpers import KILL, needs, python, wait_for

import etlgym
from etlgym.execution.workers import Journal

POLICY = """
import os, time
from limits import THRESHOLD
def policy(observation, info, scale=1.0):
    if info["tick"] == 0:
        with open({log!r}, "a") as log: log.write(f"{{os.getppid()}}\\n")
        time.sleep({pause})
    return info["command_gap"] > THRESHOLD * scale, info["job_std"] > 0.2
"""
TASKS = {"tasks": ["Pendulum-v0", "PandaLossy-v0"], "seeds": range(8), "options": {"ticks": 50}}


def write_policy(folder, pause=0.03):
    """The pause in each episode leaves time to end a process in the middle of a run."""
    (folder / "mine.py").write_text(POLICY.format(log=str(folder / "log"), pause=pause))


@pytest.fixture
def started(folder, monkeypatch):
    """Writes the policy. Returns a function that lists the worker of each episode begun so far."""
    monkeypatch.setenv("ETLGYM_REUSE_EPISODES", "0")  # so that progress counts simulated episodes
    write_policy(folder, pause=0)
    (folder / "limits.py").write_text("THRESHOLD = 2")
    (folder / "log").touch()
    return lambda: [int(line) for line in (folder / "log").read_text().split()]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def interrupted(after, **arguments):
    def progress(done, total):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        etlgym.evaluate("mine.py:policy", progress=progress, **TASKS, **arguments)


def test_local_processes_give_the_same_numbers(started):
    here, there = (etlgym.evaluate("mine.py:policy", jobs=jobs, **TASKS) for jobs in (1, 2))
    assert here == there and set(started()[16:]).isdisjoint({os.getpid()})


def test_an_interrupted_run_resumes_and_then_drops_its_journal(started):
    interrupted(10)
    resumed = etlgym.evaluate("mine.py:policy", **TASKS)
    assert len(started()) == 16 + 2  # one episode of each task is replayed as a check
    assert resumed == etlgym.evaluate("mine.py:policy", **TASKS) and len(started()) == 18 + 16


@pytest.mark.parametrize("change", ["neighbour", "data", "parameter", "task"])
def test_a_change_discards_the_old_episodes(started, folder, change):
    (folder / "limits.py").write_text("THRESHOLD = float(open('number').read())")
    (folder / "number").write_text("2")
    interrupted(10)
    arguments = dict(TASKS)
    if change == "neighbour":
        (folder / "limits.py").write_text("THRESHOLD = 3")
    elif change == "data":
        (folder / "number").write_text("3")
    elif change == "parameter":
        arguments["parameters"] = {"scale": 1.5}
    else:
        arguments["options"] = TASKS["options"] | {"send_price": 2}
    after = etlgym.evaluate("mine.py:policy", **arguments)
    assert len(started()) >= 10 + 16 and after == etlgym.evaluate("mine.py:policy", **arguments)


@pytest.mark.parametrize("how", [KILL] if sys.platform == "win32" else [signal.SIGINT, KILL])
def test_the_same_command_resumes_after_a_signal(started, folder, how):
    write_policy(folder)
    command = [
        sys.executable,
        "-m",
        "etlgym",
        "evaluate",
        "mine.py:policy",
        "--task",
        "Pendulum-v0",
    ]
    command += ["--seeds", "30", "--set", "ticks=50", "--out", "result.json"]
    allow_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, preexec_fn=None if how == KILL else allow_ctrl_c) as process:
        wait_for(lambda: len(started()) >= 10)
        process.send_signal(how)
    assert process.returncode != 0 and not list(folder.glob("*result*"))
    subprocess.run(command, check=True, capture_output=True)
    assert len(started()) <= 32
    assert etlgym.Result.load("result.json") == etlgym.evaluate(
        "mine.py:policy", "Pendulum-v0", 30, options={"ticks": 50}
    )


@pytest.mark.parametrize(("jobs", "how"), [(1, KILL), (2, signal.SIGTERM)])
def test_no_process_outlives_a_command_that_is_ended(started, folder, jobs, how):
    stuck = "__import__('re').match('(a+)+$', 'a' * 99 + 'b') if scale > 1 else 0"
    write_policy(folder, pause=stuck)
    arguments = (
        f"-m etlgym evaluate mine.py:policy --task Pendulum-v0 --param scale=2 --jobs {jobs}"
    )
    with subprocess.Popen(
        [sys.executable, *arguments.split()], stderr=subprocess.DEVNULL
    ) as process:
        wait_for(lambda: len(started()) == jobs)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
    try:
        assert len(children) >= jobs
        wait_for(lambda: not any(map(is_alive, children)), seconds=10)
    finally:
        for child in filter(is_alive, children):
            child.kill()


@pytest.mark.parametrize("command", ["evaluate", "tune --range scale=1:2 --budget 2"])
def test_an_output_that_cannot_be_written_loses_nothing(started, folder, cli, monkeypatch, command):
    def full_disk(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    arguments = f"{command} mine.py:policy --task Pendulum-v0 --seeds 4 --set ticks=9".split()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        code, printed, errors = cli(*arguments, "--out", "full.json")
    assert code == 2 and "Cannot write full.json: No space" in errors and "Pendulum-v0" in printed
    ran = len(started())
    rerun = ran // 4  # one of the four seeds of each setting, which checks the journal
    assert cli(*arguments, "--out", "other.json")[0] == 0 and len(started()) == ran + rerun
    assert cli(*arguments, "--out", "other.json")[0] == 0 and len(started()) == 2 * ran + rerun


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on file size to set")
def test_a_limit_on_file_size_still_leaves_the_result_on_the_screen(folder):
    code = """
import resource
from etlgym.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))
main("evaluate random --task Pendulum-v0 --set ticks=9 --out r.json --out r.txt".split())
"""
    done = python("-c", code, check=False)
    assert done.returncode == 2 and "Cannot write r.json" in done.stderr
    assert done.stderr.startswith("etlgym: warning: This run cannot be resumed")
    assert "Score of random" in done.stdout
    assert done.stdout.splitlines()[-2:] == (folder / "r.txt").read_text().splitlines()[-2:]


def test_workers_follow_the_program_to_another_folder(folder, monkeypatch):
    def policy(observation, info):
        return Path("sends").exists(), 0

    short = {"tasks": "Pendulum-v0", "seeds": 2, "options": {"ticks": 9}, "jobs": 2}
    assert etlgym.evaluate(policy, **short).episodes[0].sends == 1
    (folder / "other" / "sends").mkdir(parents=True)
    monkeypatch.chdir("other")
    assert etlgym.evaluate(policy, **short).episodes[0].sends == 9


@pytest.mark.parametrize("library", ["mujoco", "numpy"])
def test_another_version_of_a_library_discards_the_old_episodes(started, monkeypatch, library):
    interrupted(10)
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda n: "0.0" if n == library else version(n))
    etlgym.evaluate("mine.py:policy", **TASKS)
    assert len(started()) == 10 + 16


def test_a_dead_local_worker_is_reported_and_nothing_is_lost(started, folder):
    write_policy(folder)

    def kill_one(done, total):
        if done == 6:
            os.kill(started()[-1], KILL)

    with pytest.raises(ChildProcessError, match="same command again"):
        etlgym.evaluate("mine.py:policy", jobs=2, progress=kill_one, **TASKS)
    before = len(started())
    resumed = etlgym.evaluate("mine.py:policy", jobs=2, **TASKS)
    assert len(started()) - before <= 12 and resumed == etlgym.evaluate("mine.py:policy", **TASKS)


@pytest.fixture
def cluster(tmp_path_factory):
    """A real scheduler and two worker processes on loopback, away from the user's files."""
    needs("distributed", "stable_baselines3")
    home, quiet = (
        tmp_path_factory.mktemp("cluster"),
        {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL},
    )
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", str(home / "scheduler.json")]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *c, *shared], cwd=home, **quiet)
        for c in commands
    ]
    try:
        from distributed import Client

        with Client(scheduler_file=str(home / "scheduler.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_evaluates_tunes_and_trains_the_same_and_survives_a_lost_worker(
    started, cluster, folder, monkeypatch
):
    address, workers = cluster
    write_policy(folder)
    expected = etlgym.evaluate("mine.py:policy", **TASKS)
    assert etlgym.evaluate("mine.py:policy", scheduler=address, **TASKS) == expected
    assert set(started()[16:]) == {worker.pid for worker in workers}

    search = {"ranges": {"scale": (0.3, 3)}, "budget": 6, "options": {"ticks": 200}}
    here, there = (
        etlgym.tune("mine.py:policy", "Pendulum-v0", 2, scheduler=s, **search)
        for s in (None, address)
    )
    assert here == there

    link = '<body><joint axis="0 1 0"/><geom size="0.05" pos="0.3 0 0"/></body>'
    Path("arm.xml").write_text(f"<mujoco><worldbody>{link}</worldbody></mujoco>")
    Path("swing.py").write_text("from math import sin\ndef swing(t): return 0.3 * sin(t)")
    Path("arm.toml").write_text(
        'model = "arm.xml"\nreference = "swing.py:swing"\nticks = 100\ncalibration = "Pendulum-v0"'
    )
    assert etlgym.evaluate("random", "arm.toml", 2, scheduler=address) == etlgym.evaluate(
        "random", "arm.toml", 2
    )

    Path("tiny.toml").write_text(
        'tasks = ["arm.toml"]\nseeds = [0, 1]\nsteps = 400\n'
        "environments = 2\nrollout = 100\nbatch = 100"
    )
    here, there = (
        etlgym.train("tiny.toml", out, scheduler=s) for out, s in (("a", None), ("b", address))
    )
    assert [each.score for each in here] == [each.score for each in there]

    def kill_one(done, total):
        if done == 4:
            workers[0].kill()

    assert (
        etlgym.evaluate("mine.py:policy", scheduler=address, progress=kill_one, **TASKS) == expected
    )

    def kill_the_last(done, total):
        if done == 4:
            workers[1].kill()

    monkeypatch.setattr("etlgym.execution.workers.REPLACEMENT_SECONDS", 0.5)
    with pytest.raises(ChildProcessError, match=r"no worker left.*same command again"):
        etlgym.evaluate("mine.py:policy", scheduler=address, progress=kill_the_last, **TASKS)
    before = len(started())
    assert etlgym.evaluate("mine.py:policy", **TASKS) == expected and len(started()) - before < 16


def journal():
    return Journal("run", encode=list, decode=tuple)


def test_a_line_cut_short_loses_no_other_result(folder, monkeypatch):
    monkeypatch.setenv("ETLGYM_CACHE_DIR", str(folder))
    journal().add("first", (1, 2))
    with open("journals/run.journal", "a") as file:
        file.write('\n["second", [3,')
    journal().add("third", (5, 6))
    journal().add("transient", (7, 8), persist=False)
    assert journal().results == {"first": (1, 2), "third": (5, 6)}
