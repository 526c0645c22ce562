import pytest


def test_the_benchmark_prints_its_ratios(cli, folder, monkeypatch):
    monkeypatch.setattr("etlgym.speed.steps.TICKS", 100)
    monkeypatch.setattr("etlgym.speed.steps.ARMS", 2)
    parts = ("step", "snapshot", "profile", "batch")
    code, printed, _ = cli("benchmark", *parts, "--rounds", 1, "--markdown")
    step, snapshot, profile, batch = printed.strip().split("\n\n")
    assert code == 0 and "set_state" in snapshot and "MuJoCo" in profile
    for table, case in ((step, "Panda-v0, sparse"), (batch, "etlgym.make_vec, sparse, 2 threads")):
        cells = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
        rows = {name: (float(time), float(ratio)) for name, time, ratio in cells}
        time, ratio = rows[case]
        assert ratio == pytest.approx(time / rows["HalfCheetah-v5"][0], rel=0.02, abs=0.01)
