import sys
from pathlib import Path

import pytest
from helpers import python

CALLEE = """
from etlgym.base.compiled import inlined

@inlined
def answer():
    return {}
"""
CALLER = """
from callee import answer
from etlgym.base.compiled import compiled

@compiled
def ask():
    return answer()
"""
SUMS = """
from etlgym.base.compiled import compiled

@compiled
def add(total, values):
    total[0] += values.sum()
    return total[0]
"""
ASK = "import caller; print(caller.ask())"


@pytest.fixture
def ask(folder):
    """Runs a function whose callee is in another file. Gives (answer, whether it was cached)."""
    (folder / "callee.py").write_text(CALLEE.format(1))
    (folder / "caller.py").write_text(CALLER)

    def run(code=ASK, cache=folder / "cache"):
        settings = {"NUMBA_DEBUG_CACHE": 1, "NUMBA_CACHE_DIR": None, "PYTHONDONTWRITEBYTECODE": 1}
        *log, answer = python("-c", code, ETLGYM_CACHE_DIR=cache, **settings).stdout.splitlines()
        return int(answer), "data loaded" in "".join(log)

    return run


def test_the_cache_follows_a_callee_that_changes_even_after_its_import(folder, ask):
    change = f"open('callee.py', 'w').write({CALLEE.format(2)!r})"
    assert ask(f"import callee; {change}; {ASK}") == (1, False)
    assert [ask(), ask()] == [(2, False), (2, True)]


def test_the_cache_follows_a_constant_from_another_file(folder, ask):
    (folder / "callee.py").write_text("from constants import ANSWER" + CALLEE.format("ANSWER"))
    answers = []
    for value in (1, 2):
        (folder / "constants.py").write_text(f"ANSWER = {value}")
        answers.append(ask())
    assert answers == [(1, False), (2, False)]


def test_a_damaged_cache_is_made_again(folder, ask):
    ask()
    (stored,) = (folder / "cache").rglob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:-40])
    assert [ask(), ask(), ask()] == [(1, False), (1, False), (1, True)]


def test_a_cache_that_cannot_be_written_does_not_crash(folder, ask):
    (folder / "file").touch()  # not even root can make a folder under a file
    assert ask(cache=folder / "file" / "cache") == (1, False)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on file size to set")
def test_a_full_disk_does_not_crash_the_cache(folder, ask):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert ask(f"{full_disk}; {ASK}") == (1, False)
    assert not list(folder.rglob("*.nbc"))


def test_a_bound_function_takes_arrays_with_other_strides_than_its_first_call_had(ask):
    code = """
import copy, numpy as np, sums
from etlgym.base.compiled import bind
bound = bind(sums.add, total=np.zeros(1, int))
bound(np.array([1, 2]))
print(copy.deepcopy(bound)(np.array([100])) + bound(np.arange(40)[10::20]))
"""
    Path("sums.py").write_text(SUMS)
    assert ask(code)[0] == (3 + 100) + (3 + 10 + 30)
