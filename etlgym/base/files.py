"""File access: text in any common encoding, atomic writes, versioned formats, and hashes."""

import codecs
import dataclasses
import hashlib
import json
import os
import re
import sys
import time
import tomllib
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from etlgym.base.errors import InputError, check_number

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

PICTURES = (".png", ".pdf", ".svg")
#: File extensions that imply a format other than JSON.
_NOT_JSON = (*PICTURES, ".jpg", ".csv", ".tsv", ".xlsx", ".parquet", ".md", ".tex", ".html", ".npz")
MAX_TEXT_BYTES = 64 * 2**20
_MAX_ARRAY_BYTES = 2**31
#: Windows cannot replace a file that is open, nor open one while it is being replaced.
_LOCKS_OPEN_FILES = sys.platform == "win32"
_LOCK_WAIT_SECONDS = 3.0
#: What Windows Explorer and Python leave in folders. The names that macOS leaves start with a dot.
_SYSTEM_NAMES = ("thumbs.db", "desktop.ini", "__pycache__")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def shipped(*parts: str) -> Path:
    """Path of a file under assets/, baselines/ or leaderboard/, in a wheel or in a checkout."""
    package = Path(__file__).parents[1]
    root = package if (package / "assets").is_dir() else package.parent
    return root.joinpath(*parts)


def visible_files(folder: Path, pattern: str = "*") -> list[Path]:
    """The matching files at any depth, without hidden or system ones, in one order everywhere."""
    found = sorted(
        file.relative_to(folder).parts for file in folder.rglob(pattern) if file.is_file()
    )
    return [
        folder.joinpath(*parts)
        for parts in found
        if not any(part.startswith(".") or part.lower() in _SYSTEM_NAMES for part in parts)
    ]


def cache_folder() -> Path:
    """$ETLGYM_CACHE_DIR, or etlgym/ in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("ETLGYM_CACHE_DIR") or Path(base, "etlgym"))


def digest(*parts: Any) -> str:
    """A hash of bytes and of JSON-like values."""
    total = hashlib.sha256()
    for part in parts:
        raw = (
            part
            if isinstance(part, bytes)
            else json.dumps(part, sort_keys=True, default=repr).encode()
        )
        total.update(hashlib.sha256(raw).digest())
    return total.hexdigest()[:32]


# Files that are in use


def _when_unlocked(operation: Callable[[], T]) -> T:
    """Retry while another thread or program, such as a virus scanner, briefly holds the file."""
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while _LOCKS_OPEN_FILES and time.monotonic() < deadline:
        with suppress(PermissionError):
            return operation()
        time.sleep(0.01)
    return operation()


def _access_error(verb: str, path: PathLike, error: OSError) -> InputError:
    may_be_open = _LOCKS_OPEN_FILES and isinstance(error, PermissionError)
    hint = " If another program has it open, close it there." if may_be_open else ""
    return InputError(f"Cannot {verb} {path}: {error.strerror}.{hint}")


# Text files


def _declared_encoding(raw: bytes) -> str | None:
    """The encoding that an XML declaration names, if Python knows it and it keeps ASCII."""
    found = re.match(rb"""<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)""", raw[:200])
    with suppress(LookupError, ValueError):
        if found and found[0].decode(found[1].decode()) == found[0].decode("latin-1"):
            return found[1].decode()
    return None


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _decoded(raw: bytes) -> str:
    """Try Unicode first, since editors save as UTF-8 without updating an XML declaration."""
    try:
        return raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        if declared := _declared_encoding(raw):
            return raw.decode(declared)
        raise


def read_text(path: PathLike) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, or XML in the encoding it declares, with any line ends."""
    try:
        with _when_unlocked(lambda: open(path, "rb")) as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise _access_error("read", path, error) from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB.")
    try:
        text = _decoded(raw)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that atomically replaces `path` once the block has succeeded."""
    target = Path(path)
    temporary = target.parent / f".{uuid.uuid4().hex[:8]}.{target.name}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        _when_unlocked(partial(os.replace, temporary, target))
    except OSError as error:
        raise _access_error("write", path, error) from None
    finally:
        if os.path.exists(temporary):
            temporary.unlink()


def check_writable(path: PathLike) -> None:
    """Refuse an unwritable output path before a long computation starts."""
    target = Path(path).absolute()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: it is a folder, or its folder is not writable.")
    if _LOCKS_OPEN_FILES and target.exists():
        try:
            _when_unlocked(partial(open, target, "r+b")).close()
        except OSError as error:
            raise _access_error("write", path, error) from None


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


# Versioned files: TOML, JSON and .npz


def check_format(path: PathLike, kind: str, header: object, newest: int) -> None:
    """Refuse a file of another kind, or of a format that this release does not know."""
    if not isinstance(header, dict) or header.get("kind") != kind:
        raise InputError(f"{path} is not an etlgym {kind} file.")
    version = header.get("format")
    check_number(f"{path}: format", version, 1)
    if version not in range(1, newest + 1):
        raise InputError(
            f"{path} has {kind} format {version!r}, and this etlgym reads up to format {newest}. "
            "Upgrade etlgym."
        )


@contextmanager
def checking_contents(path: PathLike, kind: str) -> Iterator[None]:
    """Turn the errors of reading fields from a damaged document into one that names the file."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{path} is a damaged {kind} file: it lacks {error}.") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is a damaged {kind} file: {error}") from None


def read_toml(path: PathLike, kind: str) -> dict[str, Any]:
    """Read a TOML file of version 1, which is what a file with no `format` key is."""
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    if not table:
        raise InputError(f"{path} is empty.")
    check_format(path, kind, {"kind": kind, "format": table.pop("format", 1)}, 1)
    return table


def read_json(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our versioned JSON files."""
    text = read_text(path)
    try:
        document: dict[str, Any] = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    check_format(path, kind, document, newest)
    return document


def read_dataclass(path: PathLike, kind: str, newest: int, cls: type[T]) -> T:
    """Read a versioned JSON file that has a key for each of a dataclass's fields."""
    stored = read_json(path, kind, newest)
    with checking_contents(path, kind):
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        return cls(**{field.name: stored[field.name] for field in fields})


def _one_line_json(value: Any) -> str:
    """JSON on one line. A numpy value becomes a plain one, and any other object its `repr`."""
    return json.dumps(value, default=lambda item: getattr(item, "tolist", item.__repr__)())


def _indented_json(value: Any, indent: str = "") -> str:
    """JSON with each flat list, and each object in a list, on one line."""
    inner = indent + " "
    if isinstance(value, Mapping) and value:
        rows = [
            f"{inner}{json.dumps(key)}: {_indented_json(item, inner)}"
            for key, item in value.items()
        ]
        return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        rows = [inner + _one_line_json(item) for item in value]
        return "[\n" + ",\n".join(rows) + f"\n{indent}]"
    return _one_line_json(value)


def json_text(kind: str, version: int, body: Mapping[str, Any]) -> str:
    return _indented_json({"kind": kind, "format": version, **body}) + "\n"


def check_json_extension(path: PathLike, kind: str, endings: Iterable[str] = (".json",)) -> None:
    """Refuse to put JSON in a file whose extension implies another format. Suggest `endings`."""
    if (ending := Path(path).suffix.lower()) in _NOT_JSON:
        raise InputError(f"A {kind} cannot be saved as {ending}. Use {', '.join(endings)}.")


def write_json(path: PathLike, kind: str, version: int, body: Mapping[str, Any]) -> None:
    check_json_extension(path, kind)
    write_text(path, json_text(kind, version, body))


def write_arrays(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write a versioned .npz: plain arrays, and a JSON string under the name `header`."""
    text = json.dumps({"kind": kind, "format": version, **header})
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, header=np.array(text), **arrays)


def read_arrays(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the header and the arrays of a file from `write_arrays`. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_ARRAY_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_ARRAY_BYTES >> 30} GiB")
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays.pop("header", "null")))
    except (OSError, ValueError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as an etlgym {kind} file: {error}.") from None
    check_format(path, kind, header, newest)
    return header, arrays
