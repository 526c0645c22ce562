"""Times the README's `evaluate` command, and `tune` of a rule, here and in another checkout.

The two checkouts take turns. Each run starts with compiled code in its cache, and nothing else.
Run nothing else meanwhile.
"""

import argparse
import os
import re
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from etlgym.bench.tables import Table
from scripts import ROOT

#: The folders of the cache that hold results.
_RESULT_FOLDERS = ("episodes", "journals")
_TUNE = ("tune", "input-change+residual", "--task", "PandaRoam-v0")


def readme_example() -> tuple[str, list[str]]:
    """The text of my_policy.py, and the arguments of the command that scores it."""
    readme = (ROOT / "README.md").read_text("utf-8")
    (policy,) = re.findall(r"<!-- file: my_policy.py -->\n```python\n(.*?)```", readme, re.DOTALL)
    (command,) = re.findall(r"^etlgym (evaluate my_policy.py.*)", readme, re.MULTILINE)
    return policy, shlex.split(command)


def seconds(checkout: Path, command: Sequence[str], folder: Path) -> float:
    """The wall time of a checkout's `etlgym` command. It runs in `folder`, with its cache there."""
    for name in _RESULT_FOLDERS:
        shutil.rmtree(folder / "cache" / name, ignore_errors=True)
    variables = {"PYTHONPATH": str(checkout), "ETLGYM_CACHE_DIR": str(folder / "cache")}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "etlgym", *command],
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - began


def compare(arguments: argparse.Namespace, scratch: Path) -> Table:
    policy, evaluate = readme_example()
    sides = [(ROOT, scratch / "here"), (arguments.other.resolve(), scratch / "other")]
    for _, folder in sides:
        folder.mkdir()
        (folder / "my_policy.py").write_text(policy, "utf-8")
    seeds = ["--seeds", str(arguments.seeds)] if arguments.seeds else []
    budget = ["--budget", str(arguments.budget)] if arguments.budget else []
    # Each command, and the flags that shorten it to a warm-up. The last of a repeated flag counts.
    commands = {
        "evaluate": ([*evaluate, *seeds], ["--seeds", "2"]),
        "tune": ([*_TUNE, *seeds, *budget], ["--seeds", "2", "--budget", "4"]),
    }
    rows = []
    for name in arguments.only or commands:
        command, shorter = commands[name]
        print("etlgym", shlex.join(command), file=sys.stderr, flush=True)
        for checkout, folder in sides:
            seconds(checkout, [*command, *shorter], folder)
        rounds = [
            [seconds(checkout, command, folder) for checkout, folder in sides]
            for _ in range(arguments.rounds)
        ]
        here, other = map(statistics.median, zip(*rounds, strict=True))
        rows.append([name, f"{here:.1f}", f"{other:.1f}", f"{here / other:.2f}"])
    return Table(["command", "here (s)", "other (s)", "ratio"], rows)


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.compare_speed", description=__doc__)
    parser.add_argument("other", type=Path, help="the root of another checkout")
    parser.add_argument("--only", choices=("evaluate", "tune"), action="append")
    parser.add_argument("--rounds", type=int, default=1, help="runs of each; the median counts")
    parser.add_argument("--seeds", type=int, help="default: each command's own")
    parser.add_argument("--budget", type=int, help="candidates of tune; default: its own")
    arguments = parser.parse_args(argv)
    if not (arguments.other / "etlgym" / "__main__.py").is_file():
        parser.error(f"{arguments.other} is not a checkout of etlgym.")
    if any(n is not None and n < 1 for n in (arguments.rounds, arguments.seeds, arguments.budget)):
        parser.error("--rounds, --seeds and --budget must be at least 1.")
    return arguments


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(compare(parse(sys.argv[1:]), Path(scratch)))
