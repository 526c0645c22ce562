"""Running work in this process, in local workers or on Dask, with a journal for resuming."""

import json
import math
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from etlgym.base.errors import InputError, check_number, missing_extra
from etlgym.base.files import cache_folder

R = TypeVar("R")
T = TypeVar("T")
#: Called with the units of work that are done, and their total.
Progress = Callable[[int, int], None]

#: The default limit on one episode of a policy, in seconds. A rule takes under a tenth of one.
TIMEOUT = 600.0
#: How long a cluster that has lost its last worker gets to start another.
REPLACEMENT_SECONDS = 20
_MAX_JOBS, _TYPICAL_CLUSTER = 512, 32
_RESUME = "Finished work is kept: run the same command again to resume."
_FINISHED: ContextVar[list["Journal[Any]"]] = ContextVar("finished journals")


def time_limit(timeout: float | None) -> float:
    """A checked `timeout`, which is infinite for None."""
    if timeout is None or timeout == math.inf:
        return math.inf
    check_number("timeout", timeout, 0.001)
    return float(timeout)


class WorkerLostError(ChildProcessError):
    """A worker process died, and its work could not be done elsewhere."""


def _indexed(function: Callable[[T], R], index: int, item: T) -> tuple[int, R]:
    return index, function(item)


@dataclass(frozen=True)
class Workers:
    """Where work runs: `jobs` local processes, or the Dask scheduler at an address."""

    jobs: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_number("jobs", self.jobs, 1, _MAX_JOBS, whole=True)
        if self.scheduler is not None and self.jobs != 1:
            raise InputError("Give either jobs or scheduler, not both.")

    @property
    def count(self) -> int:
        """How many pieces of work to prepare at least. A cluster's size may change at any time."""
        return self.jobs if self.scheduler is None else _TYPICAL_CLUSTER

    @contextmanager
    def started(self) -> Iterator[Callable[..., Iterator[tuple[int, Any]]]]:
        """Yield a map(function, items) that gives (index, result) pairs as they finish."""
        if self.scheduler is not None:
            with _connect(self.scheduler) as client:
                yield lambda function, items: _on_cluster(client, function, items)
        elif self.jobs > 1:
            yield lambda function, items: _in_processes(self.jobs, function, items)
        else:
            yield lambda function, items: enumerate(map(function, items))


def _initialise_worker(parent: int, folder: str, module_path: Sequence[str]) -> None:
    """Give a new worker its parent's working folder and module path, and end it with the parent."""
    from etlgym.execution.isolation import watch_parent  # keeps psutil out of the CLI's start-up

    watch_parent(parent)
    os.chdir(folder)
    sys.path[:] = module_path


def _in_processes(
    jobs: int, function: Callable[[T], R], items: Sequence[T]
) -> Iterator[tuple[int, R]]:
    from concurrent.futures.process import BrokenProcessPool

    from joblib import Parallel, delayed, parallel_config

    # joblib keeps its workers for the next call, unless these arguments have changed by then.
    context = os.getpid(), os.getcwd(), tuple(sys.path)
    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_initialise_worker, initargs=context
    ):
        parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(delayed(_indexed)(function, *pair) for pair in enumerate(items))
    except BrokenProcessPool as error:
        raise WorkerLostError(f"A worker process died. {_RESUME}") from error


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=120)
    except TimeoutError:
        client.close()
        raise InputError(f"No worker joined the scheduler at {address} in two minutes.") from None
    return client


def _on_cluster(
    client: Any, function: Callable[[T], R], items: Sequence[T]
) -> Iterator[tuple[int, R]]:
    from concurrent.futures import CancelledError

    import cloudpickle
    from distributed import KilledWorker

    # As bytes, so that neither Dask's graph traversal nor the scheduler looks inside.
    packed = [cloudpickle.dumps((function, *pair)) for pair in enumerate(items)]
    futures = client.map(_unpack_and_run, packed, pure=False)
    finished: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    try:
        for _ in futures:
            yield _next_finished(client, finished).result()
    except (KilledWorker, CancelledError) as error:
        raise WorkerLostError(f"The cluster lost a piece of work. {_RESUME}") from error


def _next_finished(client: Any, finished: SimpleQueue[Any]) -> Any:
    """Wait for the next future while the cluster has a worker. Dask alone would wait for ever."""
    while True:
        with suppress(Empty):
            return finished.get(timeout=1)
        try:
            client.wait_for_workers(1, timeout=REPLACEMENT_SECONDS)
        except OSError:  # a timeout, or the scheduler has gone too
            raise WorkerLostError(f"The cluster has no worker left. {_RESUME}") from None


def _unpack_and_run(packed: bytes) -> tuple[int, Any]:
    return _indexed(*pickle.loads(packed))


@contextmanager
def keeping_journals() -> Iterator[None]:
    """Keep the journals that finish in this block until all of it has succeeded.

    A command writes its outputs inside it, so that a failure to write them loses no work.
    """
    finished: list[Journal[Any]] = []
    token = _FINISHED.set(finished)
    try:
        yield
    finally:
        _FINISHED.reset(token)
    for journal in finished:
        journal.finish()  # deferred again by an outer block, if there is one


class Journal(Generic[R]):
    """One line for each result, under its work's key. A line cut short by a kill is ignored.

    Args:
        name: identifies the command. With None, results are only kept in memory.
        encode: turns a result into what JSON can hold; `decode` turns that back.
    """

    def __init__(
        self, name: str | None, encode: Callable[[R], Any], decode: Callable[[Any], R]
    ) -> None:
        self._path = cache_folder() / "journals" / f"{name}.journal" if name else None
        self._encode = encode
        self.results: dict[str, R] = {}
        with suppress(OSError):
            for line in self._path.read_bytes().splitlines() if self._path else ():
                with suppress(ValueError, TypeError):
                    key, stored = json.loads(line)
                    self.results[key] = decode(stored)

    def add(self, key: str, result: R, persist: bool = True) -> None:
        """Keep a result in memory, and on disk too if `persist`."""
        self.results[key] = result
        if self._path is None or not persist:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with open(self._path, "a", encoding="utf-8") as file:
                file.write("\n" + json.dumps([key, self._encode(result)]))
        except OSError as error:
            warnings.warn(
                f"This run cannot be resumed: {error}. Set ETLGYM_CACHE_DIR.", stacklevel=1
            )
            self._path = None

    def finish(self) -> None:
        """All work is done: clear the journal, now or at the end of `keeping_journals`."""
        finished = _FINISHED.get(None)
        if finished is None:
            self.clear()
        else:
            finished.append(self)

    def clear(self) -> None:
        self.results.clear()
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()
