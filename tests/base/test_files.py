import json

import numpy as np
import pytest
from helpers import ENCODINGS

from etlgym import InputError
from etlgym.base import files


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_text_reads_the_same_however_it_was_saved(folder, encode):
    (folder / "a").write_bytes(encode("naïve ε\nsecond\n"))
    assert files.read_text("a") == "naïve ε\nsecond\n"


def test_a_legacy_code_page_is_refused_with_its_line(folder):
    (folder / "a").write_bytes("ok\nnaïve".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        files.read_text("a")


def test_a_huge_file_is_refused(folder):
    with open("a", "wb") as file:
        file.truncate(files.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit"):
        files.read_text("a")


def test_an_interrupted_write_leaves_the_old_file_and_no_temporary_file(folder):
    files.write_text("a", "old")
    with pytest.raises(KeyboardInterrupt), files.atomic_write("a") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("a", "old")]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"kind": "result", "format": 2}, "Upgrade"),
        ({"kind": "x", "format": 1}, "not an"),
        ([], "not an"),
    ],
)
def test_other_kinds_and_newer_formats_are_refused(folder, document, cause):
    (folder / "a").write_text(json.dumps(document))
    with pytest.raises(InputError, match=cause):
        files.read_json("a", "result", 1)


def test_array_files_are_never_unpickled(folder):
    np.savez("a.npz", header=np.array([{"kind": "trace"}], dtype=object))
    with pytest.raises(InputError, match="allow_pickle"):
        files.read_arrays("a.npz", "trace", 1)
