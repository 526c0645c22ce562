import gc
import os
import tempfile
import traceback
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from etlgym.base.files import cache_folder

# Machine code is slow to make, so it stays in the user's cache. numba reads this at its import.
os.environ.setdefault("NUMBA_CACHE_DIR", str(cache_folder().absolute()))

import pytest
from helpers import ROOT, skip_without
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

#: What the extras install. A test, or a file of tests, that imports a missing one is skipped.
OPTIONAL_LIBRARIES = {
    *("torch", "torchrl", "stable_baselines3", "sb3_contrib", "pettingzoo", "distributed"),
    *("rosbags", "nbclient", "nbformat", "playwright"),
}

#: The tests that get the mark `quick`: the core, the released interface and the recorded episodes.
QUICK = (
    *("base/", "control/", "learning/", "node/", "simulation/", "standalone/"),
    *("test_layers.py", "test_recorded_episodes.py"),
    "test_promises.py::test_every_released_name_argument_and_flag_is_kept",
    "test_promises.py::test_the_released_task_ids_and_suites_are_kept",
)


def pytest_configure(config):
    """Give the run an empty cache, which xdist's workers and the tests' subprocesses inherit."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="etlgym-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        os.environ["ETLGYM_CACHE_DIR"] = cache.name


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collection imports lives until the end, so the garbage collector need not search it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").startswith(QUICK):
        item.add_marker("quick")


@contextmanager
def skipping_missing_libraries():
    """Only a test's own import skips it. The package must work without these libraries."""
    try:
        yield
    except (ModuleNotFoundError, pytest.Collector.CollectError) as raised:
        error = raised if isinstance(raised, ModuleNotFoundError) else raised.__cause__
        if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL_LIBRARIES:
            importer = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
            if importer.is_relative_to(ROOT / "tests"):
                skip_without(error.name)
        raise


class Module(pytest.Module):
    def collect(self):
        with skipping_missing_libraries():
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipping_missing_libraries():
        return (yield)


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and returns (exit code, output, errors)."""
    from etlgym.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def quick_calibration(few_calibration_seeds, monkeypatch):
    """Calibration goes through every stage, on fewer samples and seeds."""
    monkeypatch.setattr("etlgym.calibration._FIT_SAMPLES", 60)


@pytest.fixture
def few_calibration_seeds(monkeypatch):
    from etlgym import calibration

    monkeypatch.setattr(calibration, "_BETA_SEEDS", calibration._BETA_SEEDS[:2])
    monkeypatch.setattr(calibration.envelope, "_SEED_COUNTS", {False: (3, 2), True: (6, 3)})
