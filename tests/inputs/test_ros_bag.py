import shutil
import sys
import tomllib
import tracemalloc

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from etlgym import InputError
from etlgym.inputs import ros_bag
from etlgym.inputs.ros_bag import bag_digest, is_bag, read_joint_states

JOINTS = ["shoulder", "elbow"]
KINDS = ["bag", "db3", "mcap"]
EPOCH = 1_700_000_000_123_456_789
STEP = 10_000_000
TIMES = np.arange(200) / 100
JOINT_STATE = "sensor_msgs/msg/JointState"


def motion(time):
    return np.stack([0.5 * np.sin(2 * time), 1 + 0.2 * time], axis=-1)


def states(names=JOINTS, columns=(0, 1), topic="/joint_states", offset=0, start=EPOCH):
    """Messages as (topic, recording time, stamp, names, positions). They arrive with jitter."""
    delays = np.random.default_rng(0).integers(STEP // 2, size=len(TIMES)).tolist()
    return [
        (topic, EPOCH + k * STEP + offset + delays[k], start + k * STEP + offset, names, row)
        for k, row in enumerate(motion(TIMES + offset / 1e9)[:, list(columns)])
    ]


def restamped(messages, stamp):
    return [(*each[:2], stamp(k, each[2]), *each[3:]) for k, each in enumerate(messages)]


def write(folder, messages, kind="mcap", compression=None, other=(0, 0)):
    """Write a bag, with `other` = (count, bytes) messages on another topic. Return its path."""
    ros1 = kind == "bag"
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    serialise = store.serialize_ros1 if ros1 else store.serialize_cdr
    folder.mkdir(exist_ok=True)
    path = folder / ("run.bag" if ros1 else "run")
    if ros1:
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        if compression:
            mode = rosbag2.CompressionMode[compression]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {
            topic: writer.add_connection(topic, JOINT_STATE, typestore=store)
            for topic in sorted({message[0] for message in messages})
        }
        camera = writer.add_connection("/camera", "std_msgs/msg/String", typestore=store)
        picture = serialise(store.types[camera.msgtype]("x" * other[1]), camera.msgtype)
        records = [(camera, EPOCH + k * 200 * STEP // other[0], picture) for k in range(other[0])]
        for topic, recorded, stamp, names, positions in messages:
            time = store.types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
            header = store.types["std_msgs/msg/Header"](*[0] * ros1, time, "")
            arrays = np.array(positions, dtype=float), np.zeros(0), np.zeros(0)
            message = store.types[JOINT_STATE](header, list(names), *arrays)
            records.append((connections[topic], recorded, serialise(message, JOINT_STATE)))
        for record in sorted(records, key=lambda record: record[1]):
            writer.write(*record)
    return path


def storage_file(path, kind):
    return path if kind == "bag" else path / f"run.{kind}"


def assert_reads(path, joints=JOINTS, rows=slice(None), **options):
    assert is_bag(path)
    times, positions, description = read_joint_states(path, joints, **options)
    np.testing.assert_allclose(times, TIMES[rows] - TIMES[rows][0], rtol=0, atol=1e-12)
    np.testing.assert_array_equal(positions, motion(TIMES)[rows])
    return description


def suggestions(path, cause):
    """The task-file lines in a refusal."""
    with pytest.raises(InputError, match=cause) as refusal:
        read_joint_states(path, JOINTS)
    return [tomllib.loads(line) for line in str(refusal.value).splitlines()[1:]]


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_reads_the_same_however_it_is_named(tmp_path, kind):
    path = write(tmp_path / "first", states(), kind)
    file = storage_file(path, kind)
    description = assert_reads(path)
    assert description == "topic /joint_states; joints shoulder, elbow; time from the header stamps"
    assert_reads(file)
    if kind != "bag":
        assert_reads(path / "metadata.yaml")
    folder = file.parent.rename(tmp_path / "Prüfung #1 at 100%25")
    (folder / f"._{file.name}").write_bytes(b"\0\5\x16\7")
    assert_reads(folder)
    (folder / "metadata.yaml").unlink(missing_ok=True)
    assert_reads(folder)
    assert_reads((folder / file.name).rename(folder / f"OTHER.{kind.upper()}"))


@pytest.mark.parametrize(
    ("kind", "compression"),
    [("bag", "BZ2"), ("bag", "LZ4"), ("db3", "FILE"), ("db3", "MESSAGE"), ("mcap", "STORAGE")],
)
def test_compressed_bags(tmp_path, kind, compression):
    path = write(tmp_path, states(), kind, compression)
    assert_reads(path)
    assert_reads(next(tmp_path.rglob("run.*")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_metadata_is_read_as_unicode(tmp_path, encoding):
    path = write(tmp_path, states())
    (path / "run.mcap").rename(path / "試験.mcap")
    text = (path / "metadata.yaml").read_text().replace("run.mcap", "試験.mcap")
    (path / "metadata.yaml").write_text(text, encoding=encoding, newline="\r\n")
    assert_reads(path)


def test_a_split_bag_is_read_whole_from_its_folder(tmp_path):
    path = write(tmp_path / "a", states()[:120])
    shutil.copy(write(tmp_path / "b", states()[120:]) / "run.mcap", path / "run_1.mcap")
    metadata = path / "metadata.yaml"
    text = metadata.read_text().replace("message_count: 120", "message_count: 200")
    metadata.write_text(text)
    with pytest.warns(UserWarning, match="120 messages found, where the bag lists 200"):
        assert_reads(path, rows=slice(120))
    metadata.write_text(text.replace("- run.mcap", "- run.mcap\n  - run_1.mcap"))
    assert_reads(path)
    assert "only this file of the 2" in assert_reads(path / "run_1.mcap", rows=slice(120, None))
    metadata.rename(tmp_path / "kept")
    suggestions(path, r"no metadata.yaml .*run.mcap, run_1.mcap")
    (tmp_path / "kept").rename(metadata)
    (path / "run_1.mcap").unlink()
    suggestions(path, "missing.*run_1.mcap")


@pytest.mark.parametrize("seed", range(6))
def test_joints_are_taken_by_name_in_any_order_among_others(tmp_path, seed):
    random = np.random.default_rng(seed)
    style = ["{}", "ur5/{}_joint", "/cell/left_{}", "ARM::{}", "{}_Joint", "r2.{}"][seed]
    names = np.array([style.format(name) for name in [*JOINTS, "wrist"]])
    messages = states(["finger"], [0], offset=77) + states(["wheel"], [1], topic="/base")
    for message in states():
        order = random.permutation(3)
        messages.append((*message[:3], names[order].tolist(), np.append(message[4], 9)[order]))
    description = assert_reads(write(tmp_path, messages, KINDS[seed % 3]))
    assert names[0] in description and "without these joints skipped: 200" in description


def test_a_prefix_may_be_on_either_side_but_not_on_both(tmp_path):
    assert_reads(write(tmp_path / "a", states()), ["left_shoulder", "left_elbow"])
    path = write(tmp_path / "b", states(["right_shoulder", "right_elbow"]))
    with pytest.raises(InputError, match="/joint_states has right_shoulder, right_elbow"):
        read_joint_states(path, ["left_shoulder", "left_elbow"])
    mixed = write(tmp_path / "c", states(["right_shoulder", "left_elbow"]))
    assert list(suggestions(mixed, "no topic has")[0]) == ["position_columns"]


def test_two_arms_on_one_topic_need_their_names(tmp_path):
    names = ["left_shoulder", "left_elbow", "right_shoulder", "right_elbow"]
    path = write(tmp_path, states(names, [1, 0, 0, 1]))
    left, right = suggestions(path, "several sets of joints")
    assert left == {"position_columns": names[:2]}
    assert_reads(path, right["position_columns"])


def test_the_topic_is_asked_for_only_when_several_fit(tmp_path):
    velocity_commands = states(columns=[], topic="/command")
    assert_reads(write(tmp_path / "a", states() + velocity_commands))
    path = write(tmp_path / "b", states() + states(columns=[1, 0], topic="/desired"))
    assert suggestions(path, "2 topics") == [{"topic": "/desired"}, {"topic": "/joint_states"}]
    assert_reads(path, topic="/joint_states")
    assert_reads(path, topic="joint_states")
    with pytest.raises(InputError, match=r'(?s)no JointState messages on /camera.*"/desired"'):
        read_joint_states(path, JOINTS, "/camera")


@pytest.mark.parametrize("constant", [0, EPOCH])
def test_stamps_that_never_change_give_way_to_the_recording_time(tmp_path, constant):
    messages = restamped(states(), lambda k, stamp: constant)
    with pytest.warns(UserWarning, match="stamps never change"):
        times, _, description = read_joint_states(write(tmp_path, messages), JOINTS)
    assert times.tolist() == [(each[1] - messages[0][1]) / 1e9 for each in messages]
    assert "recorder's clock" in description


def test_a_zero_stamp_is_skipped_unless_the_clock_starts_there(tmp_path):
    assert_reads(write(tmp_path / "a", states(start=0)))
    unset = write(tmp_path / "b", restamped(states(), lambda k, stamp: stamp * (k >= 3)))
    assert "zero stamp skipped: 3" in assert_reads(unset, rows=slice(3, None))


def test_repeated_and_late_messages(tmp_path):
    messages = states()
    messages[50] = (messages[50][0], messages[53][1] + 1, *messages[50][2:])
    description = assert_reads(write(tmp_path, messages + messages[:20]))
    assert "put in order: 1" in description and "repeated stamp skipped: 20" in description


@pytest.mark.parametrize(
    ("stamp", "cause"),
    [
        (lambda k, stamp: EPOCH + k % 100 * STEP, r"jump by -0.99 s, 0.998 s into"),
        (lambda k, stamp: stamp + (k >= 100) * 10**11, r"jump by \+100.01 s"),
        (lambda k, stamp: EPOCH + k // 10 * 10 * STEP, "180 of the 200 .* repeat a stamp"),
        (lambda k, stamp: stamp * (k % 4 == 0), "most messages .* zero stamp"),
    ],
)
def test_stamps_that_cannot_be_trusted_are_refused(tmp_path, stamp, cause):
    suggestions(write(tmp_path, restamped(states(), stamp)), cause)


def test_a_second_publisher_of_the_same_joints_is_refused(tmp_path):
    zeros = [(*message[:4], [0, 0]) for message in states(offset=STEP // 3)[::10]]
    suggestions(write(tmp_path, states() + zeros), "two nodes publish it")


def test_joints_in_separate_messages(tmp_path):
    shoulder = states(["shoulder"], [0])
    assert_reads(write(tmp_path / "a", shoulder + states(["elbow"], [1])))
    elbow = states(["elbow"], [1], offset=STEP // 3)[::2]
    path = write(tmp_path / "b", shoulder + elbow[:40] + elbow[60:])
    times, positions, description = read_joint_states(path, JOINTS)
    np.testing.assert_allclose(times + 0.01, np.r_[TIMES[1:79], TIMES[121:199]], atol=1e-12)
    np.testing.assert_allclose(positions, motion(times + 0.01), atol=1e-12)
    assert "elbow interpolated" in description
    suggestions(write(tmp_path / "c", shoulder + elbow[:20]), "less than half")


def test_an_angle_is_not_interpolated_across_its_wrap(tmp_path):
    elbow = [
        (*message[:4], (message[4] + 2 + np.pi) % (2 * np.pi) - np.pi)
        for message in states(["elbow"], [1], offset=STEP // 2)
    ]
    path = write(tmp_path, states(["shoulder"], [0]) + elbow)
    times, positions, _ = read_joint_states(path, JOINTS)
    np.testing.assert_allclose(np.unwrap(positions[:, 1]), 3 + 0.2 * (times + 0.01))


def test_bad_positions(tmp_path):
    messages = states()
    messages[0] = (*messages[0][:4], [np.nan, np.nan])
    path = write(tmp_path / "a", messages)
    assert "not finite skipped: 2" in assert_reads(path, rows=slice(1, None))
    messages[7] = (*messages[7][:4], [0.1])
    suggestions(write(tmp_path / "b", messages), "message 8 .* 1 positions for shoulder, elbow")
    suggestions(write(tmp_path / "c", messages[1:2]), "fewer than 2 positions of shoulder")


@pytest.mark.parametrize("kind", KINDS)
def test_empty_and_damaged_bags_are_refused(tmp_path, kind):
    suggestions(tmp_path / f"absent.{kind}", "Cannot read .*absent")
    suggestions(write(tmp_path / "a", [], kind), "no sensor_msgs/JointState messages")
    suggestions(write(tmp_path / "b", [], kind, other=(3, 5)), "Its topics: /camera")
    file = storage_file(write(tmp_path / "c", states(), kind), kind)
    whole = file.read_bytes()
    for content in [b"", b"time,shoulder,elbow\n", whole[:20], whole[: len(whole) // 2]]:
        file.write_bytes(content)
        suggestions(file, "damaged, unfinished or not a ROS bag")


def test_unfinished_recordings_name_their_repair(tmp_path):
    whole = write(tmp_path, states(), "bag").read_bytes()
    start = whole.index(b"index_pos=") + len(b"index_pos=")
    (tmp_path / "run.bag.active").write_bytes(whole[:start] + bytes(8) + whole[start + 8 :])
    suggestions(tmp_path / "run.bag.active", "not indexed.*rosbag reindex")
    path = write(tmp_path, states(), "db3")
    (path / "run.db3-wal").write_bytes(b"pages")
    suggestions(path, "still in run.db3-wal")


def test_the_limit_counts_only_the_topic_that_is_read(tmp_path, monkeypatch):
    path = write(tmp_path, states()[:100] + states(["wheel"], [0], "/base"), other=(300, 1))
    monkeypatch.setattr(ros_bag, "MAX_ROWS", 150)
    assert {"topic": "/joint_states"} in suggestions(path, "200 messages, and the limit is 150")
    assert_reads(path, rows=slice(100), topic="/joint_states")


def peak_memory(path):
    tracemalloc.start()
    try:
        assert_reads(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
def test_memory_does_not_grow_with_large_messages_on_other_topics(tmp_path, kind):
    small = write(tmp_path / "small", states(), kind, other=(20, 2**18))
    large = write(tmp_path / "large", states(), kind, other=(160, 2**18))
    assert_reads(small)
    assert peak_memory(large) < peak_memory(small) + 2**19


def test_memory_does_not_grow_with_the_index_of_other_topics(tmp_path):
    small = write(tmp_path / "small", states(), "bag", other=(3_000, 1000))
    large = write(tmp_path / "large", states(), "bag", other=(12_000, 1000))
    assert_reads(small)
    assert peak_memory(large) < peak_memory(small) + 2**18


def test_the_digest_follows_the_files(tmp_path):
    path = write(tmp_path, states())
    before = bag_digest(path)
    assert bag_digest(path) == before
    shutil.copy(write(tmp_path / "other", states()[:50]) / "run.mcap", path)
    assert bag_digest(path) != before


def test_other_paths_are_not_bags(tmp_path):
    assert not any(map(is_bag, [tmp_path, "log.csv", "pendulum", "bag.py:name", "x" * 5000]))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path, states())
    monkeypatch.setitem(sys.modules, "rosbags", None)
    assert is_bag(path) and bag_digest(path)
    suggestions(path, r'pip install "\.\[ros\]"')
