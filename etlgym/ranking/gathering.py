"""Copying the files of an entry's policy, so that anyone can verify it."""

import dataclasses
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from etlgym.base.errors import InputError
from etlgym.base.files import replacing
from etlgym.base.user_code import local_sources
from etlgym.bench.results import Result
from etlgym.policies.loading import fingerprint_of, load_source
from etlgym.policies.network import NetworkPolicy
from etlgym.ranking.sources import policy_file, with_file

MAX_ENTRY_BYTES = 64 * 2**20


def _files_in(path: Path) -> list[Path]:
    found = path.rglob("*") if path.is_dir() else [path]
    return [each for each in found if each.is_file() and "__pycache__" not in each.parts]


def _copy(source: Path, target: Path) -> None:
    with replacing(target) as temporary:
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


def _as_weights(result: Result, model: Path, root: Path, home: Path, trust: bool) -> Result:
    if not trust:
        raise InputError(
            f"The leaderboard takes no pickles. Pass --trust to open {model} and enter its weights."
        )
    network = load_source(str(model), trust)
    if not isinstance(network, NetworkPolicy):
        raise InputError(f"The leaderboard takes no pickles. {network.why_not_exportable}")
    weights = home / "weights.npz"
    network.save(root / weights)
    return dataclasses.replace(
        result,
        policy=with_file(result.policy, weights),
        policy_kind="weights",
        policy_fingerprint=fingerprint_of(str(root / weights)),
    )


def gather(result: Result, root: Path, home: Path, include: Sequence[Path], trust: bool) -> Result:
    """Copy the policy's files to `root / home`. Return the result as it must stand in `root`."""
    file = policy_file(result.policy)
    if file is None:
        if include:
            raise InputError("--include needs a policy with a file of its own.")
        return result
    if not file.exists():
        raise InputError(f"The policy's file {file} is missing. Add it from where you evaluated.")
    if result.policy_kind == "sb3":
        return _as_weights(result, file, root, home, trust)
    own = local_sources(file) if file.suffix.lower() == ".py" else [file.name]
    names = {*map(Path, own), *_included(include, file.parent)}
    if sum((file.parent / name).stat().st_size for name in names) > MAX_ENTRY_BYTES:
        raise InputError(f"An entry's files may take up to {MAX_ENTRY_BYTES >> 20} MiB.")
    for name in names:
        _copy(file.parent / name, root / home / name)
    return dataclasses.replace(result, policy=with_file(result.policy, home / file.name))


def copy_files(source: Path, target: Path) -> None:
    """Copy a folder's files, if there is such a folder."""
    for file in _files_in(source):
        _copy(file, target / file.relative_to(source))
