import errno
import itertools
import json
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor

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


def test_a_file_is_replaced_while_another_thread_reads_it(folder):
    """As training does with its learning curve."""
    files.write_text("a", "0")
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [files.write_text("a", str(n)) for n in range(50)])
        seen = []
        while not writing.done():
            seen.append(int(files.read_text("a")))
            time.sleep(0.001)
    writing.result()
    assert seen == sorted(seen) and files.read_text("a") == "49"


@pytest.fixture
def lock(folder, monkeypatch):
    """Makes the next calls of `os.replace` fail, as they do on Windows while the target is open."""
    files.write_text("a", "old")
    monkeypatch.setattr(files, "_LOCKS_OPEN_FILES", True)
    replace = os.replace

    def for_calls(count):
        calls = itertools.count()

        def locked(*paths):
            if next(calls) < count:
                raise PermissionError(errno.EACCES, "Access is denied")
            replace(*paths)

        monkeypatch.setattr(os, "replace", locked)

    return for_calls


def test_a_write_waits_for_a_file_that_is_briefly_open(lock):
    lock(3)
    files.write_text("a", "new")
    assert files.read_text("a") == "new"


def test_a_file_that_stays_open_is_kept_and_the_error_says_to_close_it(folder, lock, monkeypatch):
    lock(math.inf)
    monkeypatch.setattr(files, "_LOCK_WAIT_SECONDS", 0.05)
    with pytest.raises(InputError, match=r"Cannot write a: Access is denied.*close it"):
        files.write_text("a", "new")
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("a", "old")]
