"""A result's tables and files."""

import csv
import dataclasses
import io
from xml.etree import ElementTree

import pytest
from helpers import DATA, ENCODINGS

import etlgym
from etlgym import InputError
from etlgym.bench.results import FORMATS
from etlgym.bench.tuning import Tuning

QUICK = {"tasks": "Pendulum-v0", "seeds": range(2), "options": {"ticks": 200}}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_a_result_opens_whole(folder, encode):
    result = etlgym.evaluate("envelope-trigger", **QUICK)
    (folder / "result.json").write_bytes(encode(result.to_json()))
    assert etlgym.Result.load("result.json") == result


def test_names_stay_text_in_every_format():
    result = dataclasses.replace(
        etlgym.evaluate("random", **QUICK), name="=1+1 <b>|x_y & $z$\x1b[2J\n\\input"
    )
    texts = {name: write(result) for name, (_, write) in FORMATS.items()}
    (row,) = csv.DictReader(io.StringIO(texts["csv"]))
    assert (
        row["policy"].startswith("'=1+1")
        and float(row["cost"]) == result.summary["Pendulum-v0"].means["cost"].value
    )
    assert "&#60;b&#62;&#124;x_y &#38; &#36;z&#36;" in texts["markdown"]
    assert r"x\_y \& \$z\$" in texts["latex"] and r"\input" not in texts["latex"]
    assert not any("\x1b" in text for text in texts.values())
    assert "&lt;b&gt;" in texts["html"] and "<b>" not in texts["html"]


def test_a_file_holds_what_its_ending_promises(folder):
    result = etlgym.evaluate("random", **QUICK)
    for name in ("x.CSV", "x.md", "x.json", "x"):
        result.save(name)
    (row,) = csv.DictReader(io.StringIO((folder / "x.CSV").read_text()))
    assert float(row["suite_score"]) == result.score.value
    assert (folder / "x.md").read_text().startswith("| task |")
    assert etlgym.Result.load("x.json") == etlgym.Result.load("x") == result
    with pytest.raises(InputError, match=r"as \.xlsx\. Use .*\.csv"):
        result.save("x.xlsx")
    with pytest.raises(InputError, match=r"tuning cannot be saved as \.csv"):
        Tuning.load(DATA / "format-1" / "tuning.json").save("x.csv")


def test_a_notebook_shows_the_tables():
    result = etlgym.evaluate("random", **QUICK)
    cells = [cell.text for cell in ElementTree.fromstring(result._repr_html_()).iter("td")]
    assert cells[:2] == ["Pendulum-v0", f"{result.summary['Pendulum-v0'].means['cost']:.3f}"]
