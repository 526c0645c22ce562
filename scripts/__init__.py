"""The tools that maintain the repository: `stored_data`, `docs` and `compare_speed`."""

import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run_etlgym(*arguments: str) -> None:
    """Print an `etlgym` command and run it in the repository's root."""
    print("etlgym", shlex.join(arguments), flush=True)
    subprocess.run([sys.executable, "-m", "etlgym", *arguments], cwd=ROOT, check=True)
