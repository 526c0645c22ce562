import json
import os
import select
import subprocess
import sys

import pytest
from helpers import needs, program, python
from PIL import Image

import etlgym

SHORT = ("--task", "Pendulum-v0", "--set", "ticks=200")


def test_compare_prints_the_table_and_saves_figures_and_traces(cli, folder):
    code, printed, _ = cli("compare", "--seeds", 1)
    row = next(line.split() for line in printed.splitlines() if line.startswith("double-trigger"))
    trace = etlgym.Trace.load("results/traces/double-trigger-seed0.npz")
    assert code == 0 and row[1:3] == [f"{trace['cost'].mean():.3f}", str(trace["sent"].sum())]
    assert "1251 / 192 / 1179" in printed and len(list(folder.glob("results/traces/*"))) == 4
    assert (
        printed.count("No bound was violated. The bound is vacuous")
        == printed.count("violated")
        == 1
    )
    assert "| ψ ≤ φ | violated" in (folder / "results/table.md").read_text("utf-8")
    for name in ("reference", "performance", "prediction", "triggers"):
        assert Image.open(f"results/{name}.png").convert("L").entropy() > 0.5


def test_evaluate_writes_every_format(cli, folder):
    names = [f"out/result.{ending}" for ending in ("json", "csv", "md", "tex", "png", "pdf")]
    code, printed, _ = cli(
        "evaluate", "ppo", "--task", "Panda-v0", "--seeds", 2, *(f"--out={name}" for name in names)
    )
    assert code == 0 and "leaderboard entries cost less" in printed
    stored = json.loads((folder / names[0]).read_text())
    assert stored.keys() >= {"format", "policy", "versions", "episodes"}
    assert stored["episodes"][1].keys() >= {
        "task",
        "seed",
        "cost",
        "sends",
        "updates",
        "predictions",
        "failed",
    }
    assert all(f"{stored['score'][0]:.3f}" in (folder / name).read_text() for name in names[2:4])
    assert sorted(path.name for path in (folder / "out").iterdir()) == sorted(
        name[4:] for name in names
    )


def test_json_on_standard_output_is_only_json(cli):
    code, printed, _ = cli(
        "evaluate",
        "random",
        *SHORT,
        "--seeds",
        1,
        "--param",
        "send_probability=.9",
        "--format",
        "json",
    )
    assert code == 0 and json.loads(printed)["parameters"]["Pendulum-v0"]["send_probability"] == 0.9


@pytest.mark.parametrize("jobs", [1, 2])
def test_what_a_policy_prints_goes_to_standard_error(folder, jobs):
    (folder / "mine.py").write_text("""
import os
print("loaded")
def policy(observation, info):
    if info["tick"] == 0: print("from Python"), os.write(1, b"from C")
    return 1, 1
""")
    arguments = ("--seeds", 2, "--jobs", jobs, "--format", "json")
    done = python("-m", "etlgym", "evaluate", "mine.py:policy", *SHORT, *arguments)
    assert json.loads(done.stdout)["episodes"][0]["sends"] == 200
    assert [done.stderr.count(text) for text in ("loaded", "from Python", "from C")] == [1, 2, 2]


def test_a_reader_that_stops_early_is_no_error_and_loses_no_file(folder):
    arguments = ["-m", "etlgym", "evaluate", "random", *SHORT, "--seeds", "1", "--out", "r.json"]
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and len(etlgym.Result.load("r.json").episodes) == 1


def test_a_faulty_policy_exits_with_1_and_keeps_its_result(cli, folder):
    (folder / "mine.py").write_text("def policy(observation, info): return info['typo']")
    code, _, errors = cli("evaluate", "mine.py:policy", *SHORT, "--seeds", 2, "--out", "r.json")
    assert code == 1 and "Pendulum-v0, seed 1000000, tick 0: KeyError: 'typo'" in errors
    assert [episode.cost for episode in etlgym.Result.load("r.json").episodes] == [6, 6]


def test_tune_feeds_evaluate(cli, folder):
    arguments = ("--budget", 4, "--seeds", 1, "--range", "max_hold=2:3:int", "--out", "front.png")
    assert cli("tune", "lyapunov+periodic", *SHORT, *arguments)[0] == 0
    best = json.loads((folder / "results" / "tuned.json").read_text())["tasks"]["Pendulum-v0"][
        "best"
    ]
    _, printed, _ = cli(
        "evaluate",
        "lyapunov+periodic",
        *SHORT,
        "--seeds",
        1,
        "--tuned",
        "results/tuned.json",
        "--format",
        "json",
    )
    assert json.loads(printed)["parameters"]["Pendulum-v0"] == best and best["max_hold"] in (2, 3)
    assert (folder / "front.png").exists()


def test_tradeoff_puts_the_tasks_own_delay_on_its_own_bound(cli, folder):
    code, printed, _ = cli("tradeoff")
    assert (
        code == 0
        and printed.splitlines()[3].split()[-1] == "20"
        and (folder / "results/tradeoff.png").exists()
    )


def test_compare_gives_each_policy_the_features_that_it_needs(folder, cli):
    policies = ["ppo", "shielded-ppo-fleet", "largest-gap"]
    code, printed, _ = cli("compare", *SHORT, *(f"--policy={name}" for name in policies))
    assert code == 0 and all(f"\n{name} " in printed for name in policies)


def test_render_writes_a_moving_gif_of_a_policy_that_needs_more_features(folder):
    program("xvfb-run")  # CI installs it together with the graphics packages
    arguments = "shielded-ppo-fleet", "--seconds", 0.4, "--out", "arm.gif"
    python("-m", "etlgym", "render", *arguments, DISPLAY=None)
    assert Image.open("arm.gif").n_frames == 5


def test_list_names_everything_even_in_a_legacy_code_page(folder):
    printed = python("-m", "etlgym", "list", PYTHONIOENCODING="cp1252").stdout
    assert all(
        name in printed for name in (*etlgym.TASKS, "double-trigger", "ppo-panda", "residual")
    )
    late = ("--policy", "double-trigger", "--set", "latency=0.03", "--seeds", 1)
    printed = python("-m", "etlgym", "compare", *SHORT, *late, PYTHONIOENCODING="cp1252").stdout
    assert "ψ ≤ 144 φ violated" in printed


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "etlgym", "evaluate", "random", *SHORT, "--seeds", "2"]
    subprocess.run(
        command,
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    output = b""
    while select.select([ours], [], [], 0.2)[0]:  # one read gives at most 4 KiB
        output += os.read(ours, 4096)
    os.close(ours), os.close(theirs)
    assert b"6/6" in output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("evaluate nothing", "Unknown policy"),
        ("evaluate ppo --seeds 0", "seeds must be"),
        ("evaluate ppo --out result.xlsx", "Valid: .txt, .json"),
        ("evaluate ppo --out file/result.json", "Cannot write"),
        ("evaluate ppo --set loss", "NAME=VALUE"),
        ("evaluate ppo --set loss=nan", "loss must be"),
        ("evaluate ppo --colour", "No such option"),
        ("evaluate ppo --scheduler nonsense://127.0.0.1:1", "Cannot reach"),
        ("evaluate envelope-trigger --param tolerance=0.01", "smallest possible"),
        ("tune random --range x", "LOW:HIGH"),
        ("compare --task Panda-v1", "Did you mean"),
        ("compare --constants best", "worst-case"),
        ("calibrate absent.toml", "Cannot read"),
        ("train absent", "Unknown recipe"),
        ("render --out arm.mp4", ".gif"),
        ("render --seed -1", "seed must be"),
        ("tradeoff --bound 1", "label noise alone"),
        ("benchmark everything", "Unknown part"),
        ("leaderboard build", "no result files"),
        ("leaderboard verify file", "not valid JSON"),
    ],
)
def test_bad_input_exits_with_2_and_names_its_cause(cli, folder, arguments, cause):
    if "--scheduler" in arguments:
        needs("distributed")
    (folder / "file").touch()
    code, _, errors = cli(*arguments.split())
    assert code == 2 and cause in errors and [path.name for path in folder.iterdir()] == ["file"]
