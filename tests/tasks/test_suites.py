import pytest
from helpers import ENCODINGS

import etlgym
from etlgym import InputError

TEXT = '# A lossy arm, café\nbase = "Panda-v0"\nloss = 0.2\nstart = [0, 0, 0, -1.5, 0, 1.5, 0]\n'


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_a_file_is_its_base_with_changes(folder, encode):
    (folder / "mine.toml").write_bytes(encode(TEXT))
    start = (0, 0, 0, -1.5, 0, 1.5, 0)
    assert etlgym.get_task("mine.toml") == etlgym.TASKS["Panda-v0"].replace(
        name="mine", loss=0.2, start=start
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + "los = 1", "mine.toml: Unknown key 'los'. Did you mean 'loss'"),
        (TEXT + "ticks = 10_000_000_000", "ticks must be"),
        (TEXT + 'name = "Panda-v0"', "built-in task"),
        (TEXT + "format = 2", "Upgrade"),
        (TEXT + "loss = 1", "not valid TOML"),
        (TEXT + 'model = "pendulum"\nsite = "tip"', "start needs 1"),
        ("", "is empty"),
        ("loss = 0.2", "needs `model`"),
        ('model = "absent.xml"\nreference = "pendulum"', "Cannot read .*absent.xml"),
        (
            'model = "pendulum"\nreference = "pendulum"\ncalibration = "absent.json"',
            "not calibrated.*etlgym calibrate",
        ),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(folder, text, cause):
    (folder / "mine.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=cause):
        etlgym.make("mine.toml")


def test_a_calibration_of_another_trajectory_is_refused(folder):
    (folder / "swing.py").write_text("def swing(t): return 0.1 * t")
    (folder / "mine.toml").write_text('base = "Pendulum-v0"\nreference = "swing.py:swing"')
    etlgym.make("Pendulum-v0").setup.calibration.save("mine.calibration.json")
    with pytest.raises(InputError, match="another robot or trajectory"):
        etlgym.make("mine.toml")
