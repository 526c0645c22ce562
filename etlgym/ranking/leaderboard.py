"""The leaderboard: ranking its entries, and checking and adding new ones.

Each suite has a ranking of its own, whose entries are in its `suite_folder`.
"""

import dataclasses
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, atomic_write, cache_folder, digest, shipped
from etlgym.base.seeds import LEADERBOARD
from etlgym.base.user_code import is_installed, local_sources
from etlgym.bench.outcome import FLEET_MEANS
from etlgym.bench.results import Result
from etlgym.bench.statistics import Estimate
from etlgym.bench.tables import printable
from etlgym.execution.workers import TIMEOUT, time_limit
from etlgym.policies.builtin import baseline_of
from etlgym.policies.loading import fingerprint_of, load_source
from etlgym.policies.network import NetworkPolicy
from etlgym.ranking.verification import locate, policy_file, verify, with_file
from etlgym.tasks.suites import (
    BUILT_IN_TASKS,
    DEFAULT_SUITE,
    SUITES,
    nearest_suite,
    suite_folder,
    suite_tasks,
)

_MAX_ENTRY_BYTES = 64 * 2**20
_MAX_NAME, _MAX_DESCRIPTION = 80, 400


@dataclass(frozen=True)
class Entry:
    """A result's rank in its suite, where all are scored against the same baseline episodes."""

    rank: int
    #: Relative to the leaderboard's folder.
    file: str
    result: Result
    score: Estimate
    ratios: dict[str, Estimate]
    suite: str = DEFAULT_SUITE


def suite_baseline(suite: str) -> str:
    """The baseline policy of a suite's scores."""
    return baseline_of(BUILT_IN_TASKS[suite_tasks(suite)[0]])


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
    own_entry = [r.episodes for r in results.values() if r.policy == suite_baseline(suite)]
    against = (own_entry or [r.reference_episodes for r in results.values()])[0]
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


def comparable_entries(result: Result) -> list[Result]:
    """The shipped entries, restricted to this result's tasks and seeds; [] if they lack them."""
    if not isinstance(result, Result):
        raise InputError(
            f"Expected a result of etlgym.evaluate; got a {type(result).__name__}. "
            "Open a saved one with etlgym.Result.load."
        )
    seeds, suite = {episode.seed for episode in result.episodes}, nearest_suite(result.tasks)
    built_in = all(settings["built_in"] for settings in result.tasks.values())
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
    field = comparable_entries(result) if field is None else field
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


# Adding an entry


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
        settings = result.tasks[name]
        prices = settings["send_price"], settings["update_price"]
        if prices != (task.send_price, task.update_price):
            raise InputError(f"The result has changed prices on {name}.")
        if settings["built_in"] is not True or settings["source"] != name:
            raise InputError(f"The result has changed options on {name}: {settings['options']}.")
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
    if not 0 < len(result.label.strip()) <= _MAX_NAME or len(result.description) > _MAX_DESCRIPTION:
        raise InputError(
            f"A name has 1 to {_MAX_NAME} characters, and a description at most {_MAX_DESCRIPTION}."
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

    A policy with files is first verified from a copy of them, which runs its code.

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
    target, subfolder = Path(folder, f"{stem}.json"), Path("policies", stem)
    if target.exists() and not replace:
        raise InputError(
            f"{result.label!r} is on the {suite} ranking. Choose a --name, or --replace it."
        )
    result = dataclasses.replace(result, policy=locate(result, path))
    with tempfile.TemporaryDirectory() as temporary:
        staging = Path(temporary)
        entry = gather(
            result, staging, subfolder, include=[Path(each) for each in include], trust=trust
        )
        if entry.policy_kind != "built-in":
            entry.save(staging / target.name)
            _check_trial(staging / target.name, policy_file(result.policy), limit)
        _copy_folder(staging / subfolder, Path(folder) / subfolder)
    entry.save(target)
    return target


# Copying an entry's files


def _files_in(path: Path) -> list[Path]:
    found = path.rglob("*") if path.is_dir() else [path]
    return [each for each in found if each.is_file() and "__pycache__" not in each.parts]


def _copy(source: Path, target: Path) -> None:
    with atomic_write(target) as temporary:
        shutil.copyfile(source, temporary)


def _included(include: Sequence[Path], folder: Path) -> list[Path]:
    """The files that `include` names, relative to the policy's folder."""
    names = []
    for path in include:
        name = Path(os.path.relpath(path, folder))
        if not path.exists() or name.parts[:1] == ("..",):
            raise InputError(f"--include {path}: it must exist, in or below {folder.absolute()}.")
        names += [file.relative_to(folder) for file in _files_in(folder / name)]
    return names


def _as_weights(result: Result, model: Path, root: Path, subfolder: Path, trust: bool) -> Result:
    if not trust:
        raise InputError(
            f"The leaderboard takes no pickles. Pass --trust to open {model} and enter its weights."
        )
    network = load_source(str(model), trust)
    if not isinstance(network, NetworkPolicy):
        raise InputError(f"The leaderboard takes no pickles. {network.why_not_exportable}")
    weights = subfolder / "weights.npz"
    network.save(root / weights)
    return dataclasses.replace(
        result,
        policy=with_file(result.policy, weights),
        policy_kind="weights",
        policy_fingerprint=fingerprint_of(str(root / weights)),
    )


def gather(
    result: Result, root: Path, subfolder: Path, include: Sequence[Path], trust: bool
) -> Result:
    """Copy the policy's files to `root / subfolder`, and make the result's paths refer to them."""
    file = policy_file(result.policy)
    if file is None:
        if include:
            raise InputError("--include needs a policy with a file of its own.")
        return result
    if not file.exists():
        raise InputError(f"The policy's file {file} is missing. Add it from where you evaluated.")
    if result.policy_kind == "sb3":
        return _as_weights(result, file, root, subfolder, trust)
    own = local_sources(file) if file.suffix.lower() == ".py" else [file.name]
    names = {*map(Path, own), *_included(include, file.parent)}
    if sum((file.parent / name).stat().st_size for name in names) > _MAX_ENTRY_BYTES:
        raise InputError(f"An entry's files may take up to {_MAX_ENTRY_BYTES >> 20} MiB.")
    for name in names:
        _copy(file.parent / name, root / subfolder / name)
    return dataclasses.replace(result, policy=with_file(result.policy, subfolder / file.name))


def _copy_folder(source: Path, target: Path) -> None:
    """Copy a folder's files, if there is such a folder."""
    for file in _files_in(source):
        _copy(file, target / file.relative_to(source))


# Verifying the copy, without access to the original files


def _check_trial(entry: Path, original: Path | None, timeout: float) -> None:
    origins = [Path(), original.parent] if original else [Path()]
    if problems := _trial_problems(entry, origins, timeout):
        raise InputError(
            f"The copy of the entry failed verification: {printable(problems[0])}\n"
            "If the policy reads another file, name that with --include, and open it as "
            "Path(__file__).parent / NAME. Evaluate it again after any change."
        )


def _hide(folders: list[Path], entry: Path) -> None:
    """From now on, fail to read the files in `folders`, other than libraries and caches."""
    shared = [entry.parent, cache_folder().absolute(), shipped("assets"), shipped("baselines")]

    def is_hidden(path: Path) -> bool:
        inside = [path.relative_to(each) for each in folders if path.is_relative_to(each)]
        own = any(not each.as_posix().startswith(".") for each in inside)
        return own and not is_installed(path) and not any(map(path.is_relative_to, shared))

    def check(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            name, _, flags = arguments
            path = Path(os.path.abspath(os.fsdecode(name)))
            if not flags & (os.O_WRONLY | os.O_RDWR) and is_hidden(path):
                raise FileNotFoundError(f"{path} is not part of the entry")

    sys.addaudithook(check)


def _verify_sample(entry: str, timeout: float, hidden: list[str], report: str) -> None:
    _hide([Path(folder) for folder in hidden], Path(entry))
    try:
        problems = verify(entry, sample=1, timeout=timeout).problems
    except InputError as error:
        problems = [str(error)]
    Path(report).write_text(json.dumps(problems), "utf-8")


def _trial_problems(entry: Path, origins: list[Path], timeout: float) -> list[str]:
    """Verify one seed of each task in a new process. `entry` is in its own temporary folder.

    Args:
        origins: the folders where the policy was evaluated, which nobody else will have.
    """
    empty, report = entry.parent / "elsewhere", entry.parent / "problems"
    empty.mkdir()
    hidden = [str(folder.absolute()) for folder in origins]
    request = {"entry": str(entry), "timeout": timeout, "hidden": hidden, "report": str(report)}
    code = (
        f"import json, sys; sys.path.append({str(Path(__file__).parents[2])!r}); "
        f"from {__name__} import _verify_sample; _verify_sample(**json.load(sys.stdin))"
    )
    environment = os.environ | {"ETLGYM_CACHE_DIR": str(cache_folder().absolute())}
    done = subprocess.run(
        [sys.executable, "-c", code], input=json.dumps(request).encode(), cwd=empty, env=environment
    )
    if not report.exists():
        return [f"its process ended with exit code {done.returncode}"]
    problems: list[str] = json.loads(report.read_text("utf-8"))
    return problems
