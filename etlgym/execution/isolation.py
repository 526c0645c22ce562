"""Running work in a child process, which may hang, crash or change anything without harm.

The child is a fork, which is quick to start and is used once. Where forking is not safe, it is a
new interpreter, which is slow to start and so is kept for the next piece of work.
"""

import ctypes
import functools
import gc
import importlib
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from etlgym.base.user_code import is_library, pack

_SET_PARENT_DEATH_SIGNAL = 1


def watch_parent(parent: int) -> None:
    """End this process soon after `parent`, however that ends."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def die_with_parent(parent: int) -> None:
    """`watch_parent` for a process that may get stuck in C code, where no other thread can run.

    Linux ends it along with the thread that started it.
    """
    if sys.platform != "linux":
        watch_parent(parent)
        return
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


def kill_with_children(pid: int) -> None:
    """Kill a process that this one started, and those that it started in turn."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                each.kill()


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


R = TypeVar("R")

#: Libraries with threads of their own, for which a fork would wait for ever.
_UNFORKABLE = ("jax", "tensorflow", "onnxruntime", "polars")
#: The exit codes of SIGKILL and SIGTERM, which may have come from outside.
_KILLED = (-9, -15)


class StoppedError(Exception):
    """The work ran out of time, or its process died with `exit_code`."""

    def __init__(self, message: str, exit_code: int | None = None) -> None:
        super().__init__(message)
        self.exit_code = exit_code

    @classmethod
    def timed_out(cls, timeout: float) -> "StoppedError":
        return cls(f"timed out after {timeout:g} s; --timeout sets this limit")

    @classmethod
    def died(cls, code: int) -> "StoppedError":
        cause = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
        return cls(f"its process died ({cause})", code)


def can_fork() -> bool:
    torch = sys.modules.get("torch")
    uses_gpu = torch is not None and torch.cuda.is_available()
    return sys.platform == "linux" and not uses_gpu and not any(map(sys.modules.get, _UNFORKABLE))


def _listen(pipe: IO[bytes], pid: int, timeout: float) -> tuple[str, Any]:
    """Follow a child's messages up to its last. The kind is "silent" if it died without one."""
    expired = threading.Event()

    def expire() -> None:
        expired.set()
        kill_with_children(pid)

    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), expire)
    libraries = []
    try:
        while True:
            try:
                kind, content = pickle.load(pipe)
            except (EOFError, pickle.UnpicklingError):
                kind, content = "silent", None
            if kind == "started":
                timer.start()
            elif kind == "imported":
                libraries = content
            elif kind in ("stdout", "stderr"):
                print(content, end="", file=getattr(sys, kind))
            else:
                break
    finally:
        timer.cancel()
    if expired.is_set():
        raise StoppedError.timed_out(timeout)
    for name in libraries if can_fork() else ():  # or else each fork would import them again
        with suppress(Exception):
            importlib.import_module(name)
    return kind, content


@functools.lru_cache(maxsize=1)
def _openmp_pools(imported_modules: int) -> Any:
    """Finding them is slow, so look again only after an import."""
    return ThreadpoolController().select(user_api="openmp")


def _in_fork(work: Callable[[], Any], timeout: float) -> tuple[str, Any]:
    pools, parent = _openmp_pools(len(sys.modules)), os.getpid()
    for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
        stream.flush()
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about threads
        pid = os.fork()
    if pid == 0:
        try:
            # OpenMP's threads were not copied, so nothing may wait for them.
            pools.limit(limits=1)
            if torch := sys.modules.get("torch"):
                torch.set_num_threads(1)
            with open(writing, "wb") as pipe:
                attach(pipe, parent)
                answer(pipe, lambda: work)
        finally:
            os._exit(0)
    os.close(writing)
    try:
        with open(reading, "rb") as answers:
            kind, content = _listen(answers, pid, timeout)
    except BaseException:
        kill_with_children(pid)
        raise
    finally:
        os.kill(pid, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    return kind, code if kind == "silent" else content


class _Interpreter:
    """A Python process that does one piece of work after another, and is replaced when it dies."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()

    def _start(self) -> None:
        start = (
            f"import sys; sys.path.append({str(Path(__file__).parents[2])!r}); "
            f"from etlgym.execution.isolation import serve; serve({os.getpid()})"
        )
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", start], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def _stop(self) -> int:
        kill_with_children(self._process.pid)
        self._process.communicate()
        return int(self._process.returncode)

    def run(self, prepare: Callable[[], Any], timeout: float) -> tuple[str, Any]:
        request = os.getcwd(), sys.path, pack("The work", prepare)
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._start()
            try:
                send(self._process.stdin, "request", request)
                kind, content = _listen(self._process.stdout, self._process.pid, timeout)
            except BaseException:
                self._stop()
                raise
            return kind, self._stop() if kind == "silent" else content


_INTERPRETER = _Interpreter()


def _once(prepare: Callable[[], Callable[[], Any]], timeout: float) -> Any:
    work = prepare()  # first, since what it imports decides whether forking is safe
    kind, content = _in_fork(work, timeout) if can_fork() else _INTERPRETER.run(prepare, timeout)
    if kind == "silent":
        raise StoppedError.died(content)
    if kind == "raised":
        raise content
    return content


def run_in_subprocess(prepare: Callable[[], Callable[[], R]], timeout: float) -> R:
    """Return or raise what the work does in a child process, or else raise `StoppedError`.

    Work that was killed gets a second try, since the cause may lie outside it.

    Args:
        prepare: does the slow loading that all such work shares, and returns the work. It must be
            harmless and picklable: it runs in this process, and may run in the child too.
        timeout: seconds for the work alone.
    """
    result: R
    try:
        result = _once(prepare, timeout)
    except StoppedError as error:
        if error.exit_code not in _KILLED:
            raise
        result = _once(prepare, timeout)
    return result
