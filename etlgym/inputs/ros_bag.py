"""Reading joint positions from the `sensor_msgs/JointState` messages of a ROS 1 or ROS 2 bag."""

import functools
import importlib
import math
import os
import re
import sys
import urllib.parse
import warnings
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from etlgym.base.errors import InputError, missing_extra
from etlgym.base.files import PathLike, digest, read_text
from etlgym.base.records import Matrix, Vector
from etlgym.inputs.headings import task_file_lines
from etlgym.inputs.tables import MAX_ROWS

_JOINT_STATE = "sensor_msgs/msg/JointState"
_METADATA = "metadata.yaml"
_ROS1_ENDINGS = (".bag", ".bag.active")
_COMPRESSED_ENDINGS = (".db3.zstd", ".mcap.zstd")
_ENDINGS = (*_ROS1_ENDINGS, ".db3", ".mcap", *_COMPRESSED_ENDINGS)
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DIGEST_BYTES = 2**16
_SECOND = 10**9
#: A stamp further than this behind an earlier one is a clock reset, and not a late message.
_MAX_LATENESS = _SECOND // 2
#: The largest fraction of messages that may repeat a stamp with another position.
_MAX_CONFLICTS = 0.01
#: In rad/s². A joint that reverses this sharply from one message to the next has two publishers.
_MAX_REVERSAL = 200.0


class _Series(NamedTuple):
    """One joint's messages. Times are integers, in ns."""

    stamps: np.ndarray
    recorded: np.ndarray
    positions: Vector

    def select(self, rows: np.ndarray) -> "_Series":
        return _Series(*(column[rows] for column in self))


# The files of a bag


def _is_bag_file(path: Path) -> bool:
    return path.name.lower().endswith(_ENDINGS)


def _bag_files(folder: Path) -> list[Path]:
    """Hidden files are left out: macOS writes a `._` file beside each file on other disks."""
    return sorted(file for file in folder.glob("[!.]*") if _is_bag_file(file))


def is_bag(path: PathLike) -> bool:
    """Whether a path names a bag's file or its folder."""
    path = Path(path)
    if os.path.isdir(path):
        return (path / _METADATA).exists() or bool(_bag_files(path))
    return _is_bag_file(path) or path.name == _METADATA


def _source(path: Path) -> Path:
    """What to open: one file, or a ROS 2 folder that has its metadata."""
    try:
        path.stat()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not path.is_dir():
        if path.name != _METADATA and not path.name.lower().endswith(_COMPRESSED_ENDINGS):
            return path
        path = path.parent
    if (path / _METADATA).exists():
        return path
    files = _bag_files(path)
    if len(files) == 1 and not files[0].name.lower().endswith(_COMPRESSED_ENDINGS):
        return files[0]
    raise InputError(
        f"{path} has no {_METADATA} to say how its files ({_listing([f.name for f in files])}) "
        "form a bag. Name one .bag, .db3 or .mcap file, or run `ros2 bag reindex` on the folder."
    )


def bag_digest(path: PathLike) -> str:
    """A hash that tells whether a bag has changed, from its files' sizes, times and first bytes."""
    source = _source(Path(path))
    parts: list[Any] = []
    for file in [source / _METADATA, *_bag_files(source)] if source.is_dir() else [source]:
        try:
            with open(file, "rb") as stream:
                status = os.fstat(stream.fileno())
                parts += [status.st_size, status.st_mtime_ns, stream.read(_DIGEST_BYTES)]
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    return digest(*parts)


class _Ros2Path(type(Path())):  # type: ignore[misc]
    """The path that the ROS 2 reader of rosbags is given."""

    def read_text(self) -> str:
        """The default encoding is the locale's, which on Windows is not the metadata's UTF-8."""
        return read_text(Path(self))

    def __format__(self, spec: str) -> str:
        """The reader formats the path into an SQLite URI, in which %, ? and # must be escaped."""
        return re.sub("[%?#]", lambda found: urllib.parse.quote(found[0]), str(self))


def _ros1_reader(path: Path) -> Any:
    from rosbags.rosbag1 import Reader

    class JointStateReader(Reader):
        """Keeps no index of other topics, which would take memory for each of their messages."""

        def read_index_data(self, pos: int, indexes: dict[int, Any]) -> None:
            super().read_index_data(pos, indexes)
            for other in indexes.keys() - self.joint_state_ids:
                del indexes[other]

        @functools.cached_property
        def joint_state_ids(self) -> set[int]:
            return {each.id for each in self.connections if each.msgtype == _JOINT_STATE}

    return JointStateReader(path)


def _ros2_reader(path: Path) -> Any:
    from rosbags.rosbag2 import Reader

    for file in _bag_files(path) if path.is_dir() else [path]:
        journal = file.with_name(f"{file.name}-wal")
        if journal.exists() and journal.stat().st_size:
            raise InputError(
                f"its recording did not finish, and some messages are still in {journal.name}. "
                f"Merge them with: sqlite3 {file.name} 'PRAGMA wal_checkpoint(TRUNCATE)'"
            )
    storage = "dir" if path.is_dir() else path.suffix.lower()
    return Reader.STORAGE_PLUGINS[storage](_Ros2Path(path))


def _is_ros1(path: Path) -> bool:
    return path.is_file() and path.name.lower().endswith(_ROS1_ENDINGS)


@contextmanager
def _reporting_damage(source: Path) -> Iterator[None]:
    """On a damaged file, rosbags raises whatever its parsers and decompressors do."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}.") from None
    except Exception as error:
        if _is_ros1(source):
            repair = "`rosbag reindex`"
        elif source.is_dir():
            repair = "`ros2 bag reindex` or `mcap recover`"
        else:
            repair = "`mcap recover`" if source.suffix.lower() == ".mcap" else "SQLite's `.recover`"
        cause = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
        raise InputError(
            f"it is damaged, unfinished or not a ROS bag ({cause}). If the recording was "
            f"interrupted, {repair} may repair it."
        ) from None


class _Bag:
    """An open bag's JointState topics."""

    def __init__(self, source: Path) -> None:
        from rosbags.typesys import Stores, get_typestore

        self.source = source
        # JointState is the same in every distribution, so the bag's definitions are not needed.
        with _reporting_damage(source):
            if _is_ros1(source):
                self._reader = _ros1_reader(source)
                self._deserialise = get_typestore(Stores.ROS1_NOETIC).deserialize_ros1
            else:
                self._reader = _ros2_reader(source)
                self._deserialise = get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr
            self._reader.open()
        self._connections = [c for c in self._reader.connections if c.msgtype == _JOINT_STATE]
        self.all_topics = sorted({connection.topic for connection in self._reader.connections})
        #: The number of messages in each JointState topic.
        self.counts: Counter[str] = Counter()
        for connection in self._connections:
            self.counts[connection.topic] += connection.msgcount

    def close(self) -> None:
        self._reader.close()

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        """Each message's topic, its recording time in ns, and the message, in recording order."""
        connections = [each for each in self._connections if each.topic in topics]
        ros2 = not _is_ros1(self.source)
        with _reporting_damage(self.source):
            for connection, recorded, raw in self._reader.messages(connections):
                if ros2 and raw[:4] == _ZSTD_MAGIC:  # only the metadata declares this compression
                    package = "compression" if sys.version_info >= (3, 14) else "backports"
                    raw = importlib.import_module(f"{package}.zstd").decompress(raw)
                yield connection.topic, recorded, self._deserialise(raw, _JOINT_STATE)


# Choosing the topic and the joints


def _listing(names: Collection[str], most: int = 30) -> str:
    return ", ".join([*list(names)[:most], *["..."] * (len(names) > most)]) or "none"


def _choices(option: str, values: Iterable[Any]) -> str:
    return "".join(task_file_lines({option: value}) for value in values)


def _name_words(name: str) -> tuple[str, ...]:
    """The words and numbers of a name, without a last word "joint"."""
    found = tuple(re.findall(r"\d+|[^\W\d_]+", name.casefold()))
    return found[:-1] if found[1:][-1:] == ("joint",) else found


def _matches(wanted: Sequence[str], available: Collection[str]) -> list[list[str]]:
    """Each way to find all the wanted joints among the available names.

    Equal names come first. Otherwise case and separators are ignored, and one side may have a
    prefix, the same for every joint. Two different prefixes, like left and right, do not match.
    """
    if all(name in available for name in wanted):
        return [list(wanted)]
    by_prefix: dict[Any, list[list[str]]] = defaultdict(lambda: [[] for _ in wanted])
    for joint, ours in enumerate(map(_name_words, wanted)):
        for name in available:
            theirs = _name_words(name)
            shared = min(len(ours), len(theirs))
            if shared and ours[-shared:] == theirs[-shared:]:
                by_prefix[ours[:-shared], theirs[:-shared]][joint].append(name)
    ways = []
    for candidates in by_prefix.values():
        if all(candidates):  # the first and the last differ if a joint has several candidates
            first, last = ([names[end] for names in candidates] for end in (0, -1))
            ways += [first] if first == last else [first, last]
    return [way for way in ways if len(set(way)) == len(way)]


def _candidate_topics(bag: _Bag, topic: str | None) -> list[str]:
    """The JointState topics to search, within the limit of size."""
    topics = sorted(name for name, count in bag.counts.items() if count)
    if not topics:
        raise InputError(
            f"it has no sensor_msgs/JointState messages. Its topics: {_listing(bag.all_topics)}."
        )
    choices = _choices("topic", topics)
    if topic is not None:
        topics = [name for name in topics if name.strip("/") == topic.strip("/")]
        if not topics:
            raise InputError(f"it has no JointState messages on {topic}. Set one of:{choices}")
    for name in topics:
        if bag.counts[name] > MAX_ROWS:
            raise InputError(
                f"{name} has {bag.counts[name]:,} messages, and the limit is {MAX_ROWS:,}. Cut "
                "the bag with `rosbag filter` or `ros2 bag convert`"
                + (f", or choose another topic:{choices}" if len(topics) > 1 else ".")
            )
    return topics


def _choose(bag: _Bag, wanted: Sequence[str], topic: str | None) -> tuple[str, list[str]]:
    """The one topic that has positions of all the wanted joints, and its names for them."""
    names: dict[str, dict[str, None]] = {name: {} for name in _candidate_topics(bag, topic)}
    for name, _, message in bag.messages(names):
        if len(message.position):
            names[name].update(dict.fromkeys(message.name))
    fits = {name: ways for name in names if (ways := _matches(wanted, names[name]))}
    if not fits:
        found = "; ".join(f"{name} has {_listing(joints)}" for name, joints in names.items())
        raise InputError(
            f"no topic has the positions of {', '.join(wanted)}: {found}. If the bag has other "
            "names for these joints, give them in this order:"
            + task_file_lines({"position_columns": [f"<{name}>" for name in wanted]})
        )
    if len(fits) > 1:
        choices = _choices("topic", fits)
        raise InputError(f"{len(fits)} topics have these joints. Set one of:{choices}")
    [(chosen, ways)] = fits.items()
    if len(ways) > 1:
        choices = _choices("position_columns", ways)
        raise InputError(f"several sets of joints on {chosen} fit. Set one of:{choices}")
    return chosen, ways[0]


def _read_series(bag: _Bag, topic: str, names: Sequence[str], notes: list[str]) -> list[_Series]:
    """The finite positions of each joint, in recording order."""
    columns = {name: (array("q"), array("q"), array("d")) for name in names}
    number = skipped = not_finite = 0
    for number, (_, recorded, message) in enumerate(bag.messages([topic]), 1):
        ours = [name for name in message.name if name in columns]
        if not ours or not len(message.position):
            skipped += 1
            continue
        if len(message.position) != len(message.name) or len(set(ours)) < len(ours):
            raise InputError(
                f"message {number} on {topic} does not pair each name with one position: it has "
                f"{len(message.position)} positions for {_listing(message.name)}."
            )
        stamp = message.header.stamp.sec * _SECOND + message.header.stamp.nanosec
        for name, position in zip(message.name, message.position.tolist(), strict=True):
            if name in columns and math.isfinite(position):
                stamps, recording_times, positions = columns[name]
                stamps.append(stamp)
                recording_times.append(recorded)
                positions.append(position)
            elif name in columns:
                not_finite += 1
    if number != bag.counts[topic]:
        notes.append(f"{number:,} messages found, where the bag lists {bag.counts[topic]:,}")
        warnings.warn(f"{bag.source} may be incomplete: {notes[-1]}.", stacklevel=2)
    if skipped:
        notes.append(f"messages without these joints skipped: {skipped:,}")
    if not_finite:
        notes.append(f"positions that are not finite skipped: {not_finite:,}")
    return [_Series(*map(np.asarray, columns[name])) for name in names]


# Time


def _without_unset_stamps(name: str, series: _Series, notes: list[str]) -> _Series:
    """A stamp of zero is unset, unless it is the first step of a clock that starts at zero."""
    keep = series.stamps != 0
    first = int(keep.argmax())
    if first and series.stamps[first] <= 2 * np.diff(series.stamps[keep]).max(initial=0):
        keep[first - 1] = True
    if keep[first:].mean() < 0.5:
        raise InputError(
            f"most messages for {name} have a zero stamp, and others have a time. Two nodes may "
            "be publishing on this topic."
        )
    if not keep.all():
        notes.append(f"messages with a zero stamp skipped: {np.count_nonzero(~keep):,}")
    return series.select(keep)


def _check_clock(name: str, series: _Series) -> None:
    """Refuse stamps that jump back, or that jump ahead while the recording time does not."""
    steps = np.diff(series.stamps)
    back = np.maximum.accumulate(series.stamps)[1:] - series.stamps[1:] > _MAX_LATENESS
    usual = max(_SECOND, 20 * np.median(steps))
    ahead = (steps > usual) & (steps > 10 * np.diff(series.recorded))
    for row in np.flatnonzero(back | ahead)[:1]:
        raise InputError(
            f"the stamps of {name} jump by {steps[row] / _SECOND:+.6g} s, "
            f"{(series.recorded[row + 1] - series.recorded[0]) / _SECOND:.3f} s into the "
            "recording. The clock was reset, or two nodes use different clocks. Cut the bag there."
        )


def _in_time_order(name: str, series: _Series, notes: list[str]) -> _Series:
    """Sort by stamp, and keep the first message with each stamp."""
    if late := np.count_nonzero(np.diff(series.stamps) < 0):
        notes.append(f"late messages put in order: {late:,}")
    series = series.select(np.argsort(series.stamps, kind="stable"))
    repeated = np.diff(series.stamps) == 0
    conflicts = np.count_nonzero(repeated & (np.diff(series.positions) != 0))
    if conflicts > _MAX_CONFLICTS * len(series.stamps):
        raise InputError(
            f"{conflicts:,} of the {len(series.stamps):,} messages for {name} repeat a stamp with "
            "another position. Either two nodes publish this joint, or the clock (such as a "
            "simulator's /clock) is updated less often than the joint."
        )
    if repeated.any():
        notes.append(f"messages with a repeated stamp skipped: {np.count_nonzero(repeated):,}")
    return series.select(np.append(True, ~repeated))


def _check_one_publisher(name: str, series: _Series, scale: float) -> None:
    """Refuse a position that repeatedly jumps away and back, by over 5% of `scale`."""
    steps, intervals = np.diff(np.unwrap(series.positions)), np.diff(series.stamps) / _SECOND
    accelerations = 2 * np.diff(steps / intervals) / (intervals[:-1] + intervals[1:])
    large = np.abs(steps) > 0.05 * scale
    reversals = large[:-1] & large[1:] & (steps[:-1] * steps[1:] < 0)
    count = np.count_nonzero(reversals & (np.abs(accelerations) > _MAX_REVERSAL * scale))
    if count >= 3:
        raise InputError(
            f"{name} jumps away and back {count:,} times, as when two nodes publish it, such as "
            "a driver and joint_state_publisher. Record the bag with only one of them running."
        )


def _check_enough(name: str, series: _Series) -> None:
    if len(series.stamps) < 2:
        raise InputError(f"it has fewer than 2 positions of {name} at different times.")


def _timed(names: Sequence[str], joints: list[_Series], notes: list[str]) -> list[_Series]:
    """Each joint's positions at increasing times."""
    for name, series in zip(names, joints, strict=True):
        _check_enough(name, series)
    if any(np.ptp(series.stamps) == 0 for series in joints):
        joints = [series._replace(stamps=series.recorded) for series in joints]
        notes.append("time from the recorder's clock, because the header stamps never change")
        warnings.warn(
            "The bag's header stamps never change, so the times of recording are used. They "
            "include the jitter of the transport.",
            stacklevel=2,
        )
    else:
        notes.append("time from the header stamps")
    scale = max(1.0, *(float(np.median(np.abs(series.positions))) for series in joints))
    timed = []
    for name, series in zip(names, joints, strict=True):
        series = _without_unset_stamps(name, series, notes)
        _check_enough(name, series)
        _check_clock(name, series)
        series = _in_time_order(name, series, notes)
        _check_enough(name, series)
        _check_one_publisher(name, series, scale)
        timed.append(series)
    return timed


def _on_common_times(
    names: Sequence[str], joints: list[_Series], notes: list[str]
) -> tuple[Vector, Matrix]:
    """Interpolate linearly at the stamps of the joint with most messages, where all have data."""
    stamps = max((series.stamps for series in joints), key=len)
    keep = np.ones(len(stamps), dtype=bool)
    columns, interpolated = [], []
    for name, series in zip(names, joints, strict=True):
        columns.append(np.interp(stamps - stamps[0], series.stamps - stamps[0], series.positions))
        between = ~np.isin(stamps, series.stamps)
        if not between.any():
            continue
        interpolated.append(name)
        # Nothing is interpolated across a dropout or an angle's wrap, or beyond either end.
        intervals, steps = np.diff(series.stamps), np.abs(np.diff(series.positions))
        dropouts = intervals > 5 * np.median(intervals)
        wraps = steps > max(math.pi, 10 * np.median(steps))
        unknown = np.concatenate([[True], dropouts | wraps, [True]])
        keep &= ~(between & unknown[np.searchsorted(series.stamps, stamps)])
        if np.count_nonzero(keep) < max(2, len(keep) / 2):
            raise InputError(
                f"{name} comes in separate messages, which cover less than half of the time "
                "that the other joints do."
            )
    if interpolated:
        notes.append(f"{', '.join(interpolated)} interpolated to the times of the other joints")
    if not keep.all():
        notes.append(f"times without every joint skipped: {np.count_nonzero(~keep):,}")
    return (stamps[keep] - stamps[keep][0]) / _SECOND, np.column_stack(columns)[keep]


def read_joint_states(
    path: PathLike, joint_names: Sequence[str], topic: str | None = None
) -> tuple[Vector, Matrix, str]:
    """The times in s from 0, a column of positions for each joint, and how the bag was read."""
    source = _source(Path(path))
    try:
        import rosbags  # noqa: F401
    except ImportError:
        raise missing_extra("Reading a ROS bag", "ros") from None
    notes: list[str] = []
    try:
        with closing(_Bag(source)) as bag:
            topic, names = _choose(bag, joint_names, topic)
            joints = _read_series(bag, topic, names, notes)
        times, positions = _on_common_times(names, _timed(names, joints, notes), notes)
    except InputError as error:
        raise InputError(f"Cannot use the bag {path}: {error}") from None
    in_bag_folder = source.is_file() and (source.parent / _METADATA).exists()
    if in_bag_folder and (files := len(_bag_files(source.parent))) > 1:
        notes.append(f"only this file of the {files} in its folder")
    pairs = zip(joint_names, names, strict=True)
    found = ", ".join(ours if ours == theirs else f"{ours} from {theirs}" for ours, theirs in pairs)
    return times, positions, "; ".join([f"topic {topic}", f"joints {found}", *dict.fromkeys(notes)])
