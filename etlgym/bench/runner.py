"""Running a command's episodes, each at most once, so that the command can resume."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack

from etlgym.base.files import digest
from etlgym.bench.episode import Episode
from etlgym.bench.jobs import Job
from etlgym.bench.outcome import versions
from etlgym.bench.running import run_job
from etlgym.execution.workers import Journal, Progress, Workers


class Runner:
    """Runs episodes, each at most once. As a context, it drops its journal on success.

    Args:
        name: identifies the command, so that it finds its journal again while the libraries'
            versions stay the same; None for no journal.
        total: how many episodes will be asked for, for `progress`.
    """

    def __init__(
        self,
        workers: Workers,
        name: str | None = None,
        total: int = 0,
        progress: Progress | None = None,
    ) -> None:
        self._workers = workers
        self._journal = Journal(
            name and digest(name, versions()),
            encode=dataclasses.asdict,
            decode=lambda row: Episode(**row),
        )
        self._inherited, self._replayed = set(self._journal.results), set[tuple[str, str]]()
        self._done, self._total, self._progress = 0, total, progress
        self._stack = ExitStack()

    def __enter__(self) -> "Runner":
        self._map = self._stack.enter_context(self._workers.started())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stack.close()
        if kind is None:
            self._journal.finish()

    def _advance(self, count: int) -> None:
        self._done += count
        if self._progress:
            self._progress(self._done, max(self._total, self._done))

    def _distrust_changed(self, jobs: dict[str, Job]) -> None:
        """Replay one kept episode of a user's policy or task: no key covers its data files."""
        for key, job in jobs.items():
            pair = job.policy.name, job.task.name
            own = job.policy.kind != "built-in" or not job.task.built_in
            if own and key in self._inherited and pair not in self._replayed:
                self._replayed.add(pair)
                if dict(self._map(run_job, [job]))[0] != self._journal.results[key]:
                    self._journal.clear()
                    self._inherited.clear()

    def episodes(self, jobs: Sequence[Job]) -> list[Episode]:
        """The episodes of `jobs`, in their order."""
        keys = [job.key for job in jobs]
        unique = dict(zip(keys, jobs, strict=True))
        self._distrust_changed(unique)
        waiting = [key for key in unique if key not in self._journal.results]
        self._advance(len(keys) - len(waiting))
        for index, episode in (
            self._map(run_job, [unique[key] for key in waiting]) if waiting else ()
        ):
            # A fault may be a passing one, so a resumed command tries it again.
            self._journal.add(waiting[index], episode, lasting=not episode.fault)
            self._advance(1)
        return [self._journal.results[key] for key in keys]
