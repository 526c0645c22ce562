"""The child's side of `run_apart`. It sends its parent pickled (kind, content) messages."""

import gc
import io
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from typing import IO, Any

from etlgym.base.user_code import is_library
from etlgym.execution.lifetime import die_with_parent


def send(pipe: IO[bytes], kind: str, content: Any = None) -> None:
    pipe.write(pickle.dumps((kind, content)))
    pipe.flush()


class _Forwarded(io.RawIOBase):
    """Hands output to the parent, whose own stream may be a notebook's or a progress bar's."""

    def __init__(self, pipe: IO[bytes], stream: str) -> None:
        self._pipe, self._stream = pipe, stream

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 1 if self._stream == "stdout" else 2

    def write(self, data: Any) -> int:
        send(self._pipe, self._stream, bytes(data).decode(errors="replace"))
        return len(data)


def attach(pipe: IO[bytes], parent: int) -> None:
    """Tie this process's life and output to its parent."""
    die_with_parent(parent)
    for stream in ("stdout", "stderr"):
        raw: Any = _Forwarded(pipe, stream)
        setattr(sys, stream, io.TextIOWrapper(raw, "utf-8", "backslashreplace", write_through=True))

    def detach() -> None:
        """A process forked from here must not hold the pipe, whose end shows this one's death."""
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        pipe.close()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=detach)


def _sendable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note("".join(traceback.format_exception(error)).rstrip())
    return copy


def answer(pipe: IO[bytes], prepare: Callable[[], Callable[[], Any]]) -> None:
    """Do one piece of work, and say when it starts, what it imported and how it ended."""
    try:
        work = prepare()
        known = set(sys.modules)
        gc.freeze()
        send(pipe, "started")
        result = work()
        gc.collect()  # closes the files that the work left open
        new = [name for name in list(sys.modules) if name not in known]
        send(pipe, "imported", [name for name in new if is_library(sys.modules.get(name))])
        send(pipe, "returned", result)
    except BaseException as error:
        send(pipe, "raised", _sendable(error))


def serve(parent: int) -> None:
    """Answer each request on standard input, until that is closed."""
    requests, pipe = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    attach(pipe, parent)

    def prepare() -> Any:
        _, (folder, sys.path[:], packed) = pickle.load(requests)
        os.chdir(folder)
        return pickle.loads(packed)()

    while requests.peek(1):
        answer(pipe, prepare)
