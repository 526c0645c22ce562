import os
import pickle

import numpy as np
import pytest
from helpers import ENCODINGS

from etlgym import InputError
from etlgym.base.files import MAX_TEXT_BYTES
from etlgym.inputs.tables import MAX_ROWS, read_csv, read_npy

TEXT = "time,a,b\n0.5,-1.25,2\n0.75,1e-3,3\n1,0.5,4\n"
NUMBERS = [[0.5, -1.25, 2], [0.75, 1e-3, 3], [1, 0.5, 4]]
SAVED = {
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "tabs": TEXT.replace(",", "\t"),
    "aligned": "  " + TEXT.replace(",", "   ").replace(".", ",").replace("\n", " \n  "),
    "padded": TEXT.replace(",", " , "),
    "quoted commas": '"' + TEXT.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "title": "Run 7, of 3 joints\n2024-03-01\nrate,100\n\n" + TEXT,
    "excel": "sep=,\nArm,,\n,,\n" + TEXT.replace("\n", "\n,,\n"),
    "empty rows": TEXT.replace("\n", "\n\n"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "margin": "," + TEXT.replace("\n", "\n,"),
    "numpy": "# " + TEXT.replace(",", " ") + "# done\n",
    "pandas": "".join(f"{n},{line}\n" for n, line in zip(["", 0, 1, 2], TEXT.split(), strict=True)),
    "rules": TEXT.replace("b\n", "b\n--------\n") + "========\n",
    "footer": TEXT + "End of log\nRows,3\n",
    "metadata": TEXT.replace("b\n", "b\n,Type: double,Type: double\n,Interp: zoh,Interp: zoh\n"),
    "minus sign": TEXT.replace("-1", "−1"),
}


def numbers(path):
    table = read_csv(path)
    return table.headings, np.transpose([table.numbers(c) for c in range(3)]).tolist()


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(folder, text):
    for encode in (str.encode, *ENCODINGS.values()):
        (folder / "log.csv").write_bytes(encode(text))
        assert numbers("log.csv") == (["time", "a", "b"], NUMBERS)


def test_a_legacy_code_page_and_a_row_of_units_are_read(folder):
    (folder / "log.csv").write_bytes(TEXT.replace("b\n", "b\nµs,°,°\n").encode("cp1252"))
    assert numbers("log.csv") == (["time µs", "a °", "b °"], NUMBERS)


@pytest.mark.parametrize(
    ("text", "headings", "column"),
    [
        ("t,a\n0 sec,1\n20 ms,2\n", ["t (s)", "a"], [0, 0.02]),
        ("t_ms;a\n0,5 s;1°\n20 ms;2°\n", ["t_ms", "a (deg)"], [500, 20]),
        ("delay\n12 ms\n13.5 ms\n", ["delay (ms)"], [12, 13.5]),
        ("t,a,b\nms,,\n1,2,3\n", ["t ms", "a", "b"], [1]),
        ("t,a\n,Type: double\n,Unit: deg\n,Interp: zoh\n1,2\n", ["t", "a deg"], [1]),
        ('t,note\n1,"door\n\n3,""open"" now"\n2,5" pipe\n', ["t", "note"], [1, 2]),
    ],
)
def test_units_join_the_headings_and_a_quoted_line_break_is_no_row(folder, text, headings, column):
    (folder / "log.csv").write_text(text, "utf-8")
    table = read_csv("log.csv")
    assert (table.headings, table.numbers(0).tolist()) == (headings, column)


def test_dates_and_clock_times_are_seconds(folder):
    (folder / "log.csv").write_text(
        "2024-03-01T23:59:59.5Z,09:00:00.25\n2024-03-02 00:00:01,09:01:00"
    )
    table = read_csv("log.csv")
    assert [np.diff(table.numbers(column)).item() for column in (0, 1)] == [1.5, 59.75]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + "2,,5", "line 5: '' in column 2 is not a number"),
        (TEXT + "2,1", "line 5: '' in column 3"),
        (TEXT + "2,nan,5", "line 5: 'nan' in column 2"),
        (TEXT + "Total,1,5", "line 5: 'Total' in column 1"),
        (TEXT.replace("-1.25", "oops"), "line 2: 'oops'"),
        (TEXT.replace("0.5", "#N/A", 1), "line 2: '#N/A' in column 1"),
        (TEXT + '2,"1,234",5', "line 5: '1,234' has a comma"),
        ("time,a,b\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        ("PK\3\4\0\0\1", "not a text file"),
        ("1," * 6000, "10,000 characters"),
        ("1\n" * (MAX_ROWS + 1), "1,000,000 lines"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_damaged_table_is_refused_with_its_cause(folder, text, cause):
    (folder / "log.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        numbers("log.csv")


@pytest.mark.parametrize("read", [read_csv, read_npy])
def test_a_huge_file_is_refused_without_being_read(folder, read):
    (folder / "log").touch()
    os.truncate("log", MAX_TEXT_BYTES + 1)  # not sparse on Windows
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read("log")


def test_an_array_is_never_unpickled(folder):
    np.save("objects.npy", np.array([{"a": 1}]), allow_pickle=True)
    (folder / "pickle.npy").write_bytes(pickle.dumps(np.zeros((2, 2))))
    for name in ("objects.npy", "pickle.npy"):
        with pytest.raises(InputError, match="array of plain numbers"):
            read_npy(name)
