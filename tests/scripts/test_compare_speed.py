import pytest

from scripts import compare_speed

#: A checkout's `etlgym` command, which logs its arguments and what it finds in its cache.
COMMAND = """
import os, pathlib, sys
checkout, cache = pathlib.Path(__file__).parents[1], pathlib.Path(os.environ["ETLGYM_CACHE_DIR"])
with open(checkout.parent / "log", "a") as log:
    print(checkout.name, [each.name for each in cache.glob("*")], *sys.argv[1:], file=log)
for name in ("compiled", "episodes", "journals"):
    (cache / name).mkdir(parents=True, exist_ok=True)
"""


def test_the_checkouts_take_turns_with_compiled_code_and_no_results(folder, monkeypatch):
    readme = (compare_speed.ROOT / "README.md").read_bytes()
    for name in ("new", "old"):
        (folder / name / "etlgym").mkdir(parents=True)
        (folder / name / "etlgym" / "__init__.py").touch()
        (folder / name / "etlgym" / "__main__.py").write_text(COMMAND)
    (folder / "new" / "README.md").write_bytes(readme)
    monkeypatch.setattr(compare_speed, "ROOT", folder / "new")
    table = compare_speed.compare(compare_speed.parse(["old", "--seeds", "3"]), folder)
    assert [row[0] for row in table.rows] == ["evaluate", "tune"]
    log = [line.split() for line in (folder / "log").read_text().splitlines()]
    assert [line[0] for line in log] == ["new", "old"] * 4
    assert {line[1] for line in log[2:]} == {"['compiled']"}
    assert log[2][2:4] == ["evaluate", "my_policy.py:policy"] and log[2][-2:] == ["--seeds", "3"]


def test_a_folder_that_is_no_checkout_is_refused(folder, capsys):
    with pytest.raises(SystemExit):
        compare_speed.parse([str(folder)])
    assert "not a checkout" in capsys.readouterr().err
