"""The leaderboard: which results may enter, and how they rank.

Each suite has a ranking of its own, whose entries lie in its `suite_folder`.
"""

import dataclasses
import math
import re
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, digest, shipped
from etlgym.base.seeds import LEADERBOARD
from etlgym.bench.outcome import FLEET_MEANS
from etlgym.bench.results import Result
from etlgym.bench.statistics import Estimate
from etlgym.bench.tables import printable
from etlgym.execution.workers import TIMEOUT, time_limit
from etlgym.policies.builtin import reference_of
from etlgym.ranking.gathering import copy_files, gather
from etlgym.ranking.sources import locate, policy_file
from etlgym.ranking.trial import try_entry
from etlgym.tasks.suites import (
    BUILT_IN_TASKS,
    DEFAULT_SUITE,
    SUITES,
    nearest_suite,
    suite_folder,
    suite_tasks,
)

MAX_NAME, MAX_DESCRIPTION = 80, 400


def suite_reference(suite: str) -> str:
    """The policy that a suite's scores are measured against."""
    return reference_of(BUILT_IN_TASKS[suite_tasks(suite)[0]])


def check_entry(result: Result, suite: str = DEFAULT_SUITE) -> None:
    """Refuse a result that is not the whole suite, unchanged, on the leaderboard's seeds."""
    tasks = {name: BUILT_IN_TASKS[name] for name in suite_tasks(suite)}
    if missing := [name for name in tasks if name not in result.tasks]:
        raise InputError(
            f"The result lacks tasks: {', '.join(missing)}. "
            f"Evaluate with --suite {suite}, and without --task."
        )
    if extra := [name for name in result.tasks if name not in tasks]:
        raise InputError(f"The result has tasks outside the {suite} suite: {', '.join(extra)}.")
    if sorted({episode.seed for episode in result.episodes}) != list(LEADERBOARD):
        raise InputError("The result's seeds are not 1000000 to 1000019. Evaluate without --seeds.")
    for name, task in tasks.items():
        facts = result.tasks[name]
        if (facts["send_price"], facts["update_price"]) != (task.send_price, task.update_price):
            raise InputError(f"The result has changed prices on {name}.")
        if facts["built_in"] is not True or facts["source"] != name:
            raise InputError(f"The result has changed options on {name}: {facts['options']}.")
    for e in result.episodes:
        task = tasks[e.task]
        paid = (task.send_price * e.sends + task.update_price * e.updates) / task.ticks / task.arms
        if not (e.failed or math.isclose(e.cost, e.error_cost + paid, rel_tol=1e-6)):
            raise InputError(f"The cost of {e.task}, seed {e.seed}, is not at the suite's prices.")
        lacks_kind = e.central is None and not e.fault
        if task.arms > 1 and (lacks_kind or any(getattr(e, n) is None for n in FLEET_MEANS)):
            raise InputError(f"The episode of {e.task}, seed {e.seed}, lacks a fleet's figures.")
    if not result.reference_episodes:
        raise InputError("The result has no episodes of the reference. Evaluate it with them.")
    if not 0 < len(result.label.strip()) <= MAX_NAME or len(result.description) > MAX_DESCRIPTION:
        raise InputError(
            f"A name has 1 to {MAX_NAME} characters, and a description at most {MAX_DESCRIPTION}."
        )


def file_stem(name: str) -> str:
    """A safe file name. Names that differ give stems that differ, also where case is ignored."""
    stem = re.sub(r"[^a-z0-9+]+", "-", name.lower()).strip("-")[:60]
    return stem if stem == name else f"{stem}-{digest(name)[:6]}".lstrip("-")


def add(
    path: PathLike,
    folder: PathLike = "leaderboard",
    name: str | None = None,
    description: str | None = None,
    replace: bool = False,
    *,
    suite: str | None = None,
    include: Iterable[PathLike] = (),
    trust: bool = False,
    timeout: float | None = TIMEOUT,
) -> Path:
    """Copy a result and its policy into the leaderboard's folder, and return the result's path.

    A policy with files is first tried from a copy of them, which runs its code.

    Args:
        suite: the ranking to enter; by default the one whose tasks the result has.
        include: other files or folders that the policy reads, from beside its file.
        trust: open a Stable-Baselines3 model, to enter its weights.
        timeout: seconds for one episode of the trial; None for no limit.
    """
    result, limit = Result.load(path), time_limit(timeout)
    description = result.description if description is None else description
    result = dataclasses.replace(
        result, name=result.label if name is None else name, description=description
    )
    suite = nearest_suite(result.tasks) if suite is None else suite
    check_entry(result, suite)
    folder = suite_folder(folder, suite)
    stem = file_stem(result.label)
    target, home = Path(folder, f"{stem}.json"), Path("policies", stem)
    if target.exists() and not replace:
        raise InputError(
            f"{result.label!r} is on the {suite} ranking. Choose a --name, or --replace it."
        )
    result = dataclasses.replace(result, policy=locate(result, path))
    with tempfile.TemporaryDirectory() as temporary:
        stage = Path(temporary)
        entry = gather(result, stage, home, include=[Path(each) for each in include], trust=trust)
        if entry.policy_kind != "built-in":
            entry.save(stage / target.name)
            _check_trial(stage / target.name, policy_file(result.policy), limit)
        copy_files(stage / home, Path(folder) / home)
    entry.save(target)
    return target


def _check_trial(entry: Path, original: Path | None, timeout: float) -> None:
    origins = [Path(), original.parent] if original else [Path()]
    if problems := try_entry(entry, origins, timeout):
        raise InputError(
            f"The entry does not hold from its new place: {printable(problems[0])}\n"
            "If the policy reads another file, name that with --include, and open it as "
            "Path(__file__).parent / NAME. Evaluate it again after any change."
        )


@dataclass(frozen=True)
class Entry:
    """A result's place in its suite, where all are scored against the same reference episodes."""

    rank: int
    #: From the leaderboard's folder.
    file: str
    result: Result
    score: Estimate
    ratios: dict[str, Estimate]
    suite: str = DEFAULT_SUITE


def entry_files(folder: PathLike, suite: str | None = None) -> list[Path]:
    """The result files of one suite, or of all."""
    folders = [suite_folder(folder, each) for each in (SUITES if suite is None else [suite])]
    return [file for each in folders for file in sorted(each.glob("[!.]*.json"))]


def read_entries(folder: PathLike, suite: str = DEFAULT_SUITE) -> dict[str, Result]:
    """One suite's checked results, by their path from `folder`."""
    results = {}
    for file in entry_files(folder, suite):
        result = results[file.relative_to(folder).as_posix()] = Result.load(file)
        try:
            check_entry(result, suite)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
    return results


def _ranking(folder: PathLike, suite: str) -> list[Entry]:
    results, tasks = read_entries(folder, suite), SUITES[suite]
    if not results:
        return []
    official = [r.episodes for r in results.values() if r.policy == suite_reference(suite)]
    against = (official or [r.reference_episodes for r in results.values()])[0]
    scores = {file: result.ratio_to(against, tasks) for file, result in results.items()}
    entries = []
    for place, file in enumerate(sorted(results, key=lambda file: scores[file].value), 1):
        ratios = {task: results[file].ratio_to(against, [task]) for task in tasks}
        entries.append(Entry(place, file, results[file], scores[file], ratios, suite))
    return entries


def rank(folder: PathLike = "leaderboard", suite: str | None = DEFAULT_SUITE) -> list[Entry]:
    """One suite's entries, best first; with None, each suite's in turn."""
    suites = SUITES if suite is None else [suite]
    entries = [entry for each in suites for entry in _ranking(folder, each)]
    if not entries:
        raise no_entries(folder, suite)
    return entries


def no_entries(folder: PathLike, suite: str | None) -> InputError:
    where = folder if suite is None else suite_folder(folder, suite)
    return InputError(f"There are no result files in {where}.")


def field_of(result: Result) -> list[Result]:
    """The shipped ranking that has this result's tasks and seeds, cut to them; or else nothing."""
    if not isinstance(result, Result):
        raise InputError(
            f"Expected a result of etlgym.evaluate; got a {type(result).__name__}. "
            "Open a saved one with etlgym.Result.load."
        )
    seeds, suite = {episode.seed for episode in result.episodes}, nearest_suite(result.tasks)
    built_in = all(facts["built_in"] for facts in result.tasks.values())
    if not (built_in and result.tasks.keys() <= set(SUITES[suite]) and seeds <= set(LEADERBOARD)):
        return []
    field = []
    for entry in read_entries(shipped("leaderboard"), suite).values():
        episodes = [e for e in entry.episodes if e.task in result.tasks and e.seed in seeds]
        field.append(
            Result(entry.policy, {}, result.tasks, episodes, name=entry.label, versions={})
        )
    return field


def standing(result: Result, field: Sequence[Result] | None = None) -> str:
    """A sentence on where a result would rank, with its paired ratio to the best entry.

    Args:
        field: the results to rank it among; by default the leaderboard's, on its tasks and seeds.
    """
    field = field_of(result) if field is None else field
    if not field:
        raise InputError(
            "The leaderboard has nothing to compare with. Evaluate on unchanged tasks of one "
            "suite, and on the leaderboard's seeds."
        )
    ratios = {entry.label: result.ratio_to(entry.episodes) for entry in field}
    best = max(ratios, key=lambda name: ratios[name].value)
    ahead = sum(ratio.value > 1 + 1e-9 for ratio in ratios.values())
    return (
        f"On these tasks and seeds, {ahead} of the {len(field)} leaderboard entries cost less, "
        f"in the {nearest_suite(result.tasks)} suite's ranking. "
        f"Cost over the best one, {best}: {ratios[best]:.3f}."
    )
