import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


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
def quick_calibration(monkeypatch):
    """Calibration goes through every stage, on fewer samples and seeds."""
    from etlgym import calibration

    monkeypatch.setattr(calibration, "_FIT_SAMPLES", 60)
    monkeypatch.setattr(calibration, "_BETA_SEEDS", calibration._BETA_SEEDS[:2])
    monkeypatch.setattr(calibration.envelope, "_SEED_COUNTS", {False: (3, 2), True: (6, 3)})
