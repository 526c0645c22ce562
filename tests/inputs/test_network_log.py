"""Reading ping output and tables of delays."""

import dataclasses
import json
import pickle

import pytest
from helpers import ENCODINGS

import etlgym
from etlgym import InputError
from etlgym.inputs.network_log import one_way_delays
from etlgym.tasks.serialise import PackedTask

PENDULUM = etlgym.TASKS["Pendulum-v0"].replace(ticks=60)
#: Every sample below is this measurement, as one-way delays.
DELAYS = [None, 0.005, 0.011, None, 0.002, None]
LINUX = """$ ping -c 6 -D example.test
PING example.test (192.0.2.1) 56(84) bytes of data.
[1700000002.1] 64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=10.0 ms
[1700000002.2] 64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=99.0 ms (DUP!)
no answer yet for icmp_seq=3
From 192.0.2.9 icmp_seq=4 Destination Host Unreachable
[1700000005.1] 64 bytes from 192.0.2.1: icmp_seq=5 ttl=57 time=4.00 ms
[1700000005.2] 64 bytes from 192.0.2.1: icmp_seq=3 ttl=57 time=22.0 ms

--- example.test ping statistics ---
6 packets transmitted, 3 received, +1 duplicates, +1 errors, 50% packet loss, time 5007ms
rtt min/avg/max/mdev = 4.000/12.000/22.000/7.483 ms
"""
MACOS = """PING 192.0.2.1 (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=10.000 ms
Request timeout for icmp_seq 2
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=22.000 ms
ping: sendto: No route to host
Request timeout for icmp_seq 3
64 bytes from 192.0.2.1: icmp_seq=4 ttl=57 time=4.000 ms
^C
--- 192.0.2.1 ping statistics ---
6 packets transmitted, 3 packets received, 50.0% packet loss
round-trip min/avg/max/stddev = 4.000/12.000/22.000/7.483 ms
"""
WINDOWS = """C:\\Users\\me>ping -t 192.0.2.1

Pinging 192.0.2.1 with 32 bytes of data:
Request timed out.
Reply from 192.0.2.1: bytes=32 time=10ms TTL=57
Reply from 192.0.2.1: bytes=32 time=22ms TTL=57
Reply from 192.0.2.9: Destination host unreachable.
Reply from 192.0.2.1: bytes=32 time=4ms TTL=57
General failure.

Ping statistics for 192.0.2.1:
    Packets: Sent = 6, Received = 4, Lost = 2 (33% loss),
Approximate round trip times in milli-seconds:
    Minimum = 4ms, Maximum = 22ms, Average = 12ms
Control-C
^C
"""
SAMPLES = {
    "linux": LINUX,
    "german linux": LINUX.replace("time=", "Zeit=").replace(".0 ms", ",0 ms"),
    "pasted": LINUX.replace(" ", "\xa0").replace("\n", "\n\x1b[0m"),
    "macos": MACOS,
    "busybox": MACOS.replace("icmp_seq=", "seq="),
    "windows": WINDOWS,
    "one column": "delay_ms\nlost\n5\n11\ntimeout\n\n2\n-1\n",
    "decimal commas": "Delay (ms)\nx\n5,0\n11,0\nx\n2,0\nx\n",
    "pandas": 'Wifi\n""\ndelay\n""\n0.005\n0.011\n""\n0.002\n""\n',
    "empty cells": "Lab wifi\nt;RTT [ms]\n0;\n1;10,0\n2;22,0\n3;\n4;4,0\n5;\n",
    "no header": "0,nan\n1,0.005\n2,0.011\n3,nan\n4,0.002\n5,nan\n",
    "flags": "host,latency_us,lost\na,0,1\na,5000,0\na,11000,0\na,0,1\na,2000,0\na,0,1\n",
    "flags as floats": "delay_ms,received\n0,0.0\n5,1.0\n11,1.0\n0,0.0\n2,1.00\n0,0.0\n",
}


def read(folder, content):
    (folder / "net.log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(one_way_delays("net.log"))


@pytest.mark.parametrize("text", SAMPLES.values(), ids=SAMPLES)
def test_every_kind_of_log_gives_the_same_delays(folder, text):
    for encode in (str.encode, *ENCODINGS.values()):
        assert read(folder, encode(text)) == pytest.approx(DELAYS)


@pytest.mark.parametrize(
    ("reply", "encoding"),
    [("число байт=32 время={}мс", "cp866"), ("octets=32 temps={} ms", "cp850")],
)
def test_windows_is_read_in_its_own_language_and_code_page(folder, reply, encoding):
    text = WINDOWS
    for time in (10, 22, 4):
        text = text.replace(f"bytes=32 time={time}ms", reply.format(time))
    assert read(folder, text.encode(encoding)) == pytest.approx(DELAYS)


def test_runs_are_joined_and_numbers_wrap(folder):
    for text in (LINUX + MACOS, WINDOWS + WINDOWS):
        assert read(folder, text) == pytest.approx(DELAYS + DELAYS)
    lines = [f"64 bytes from a: icmp_seq={n} ttl=5 time=2 ms\n" for n in (65534, 65535, 1, 1)]
    assert read(folder, "".join(lines)) == [0.001, 0.001, None, 0.001, 0.001]
    assert read(folder, "Reply from ::1: time<1ms") == [0.00025]


def test_delays_with_no_unit_that_cannot_be_seconds_are_milliseconds(folder):
    with pytest.warns(UserWarning, match="read as milliseconds"):
        assert read(folder, "5\n11\n") == [0.005, 0.011]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,c\n1,2,3\n", "Name the column of delays"),
        ("delay_ms\n5\nslow\n", "line 3: 'slow'"),
        ("n,delay_ms\n1,5\n2,6\nThe end\n", "line 4"),
        ("delay_ms,lost\n5,maybe\n", "line 2: lost must be 1 or 0"),
        ("delay_ms\n5000\n", "No packet of net.log arrived"),
        ("Pinging a with 32 bytes of data:\nRequest timed out.\n", "No packet"),
        (LINUX.replace("6 packets", "9000000000 packets"), "1,000,000 packets"),
        ("ping: unknown host\n", "no rows of numbers"),
    ],
    ids=lambda value: value[:20],
)
def test_a_log_that_cannot_be_used_is_refused_with_its_cause(folder, text, cause):
    (folder / "net.log").write_text(text)
    with pytest.raises(InputError, match=cause):
        etlgym.make(PENDULUM, network="net.log")


def test_a_packed_task_needs_no_file_and_survives_json(folder):
    (folder / "net.log").write_text(LINUX)
    packed = PackedTask.of(etlgym.TASKS["PandaLossy-v0"].replace(network=folder / "net.log"))
    (folder / "net.log").write_text(LINUX.replace("22.0", "32.0"))
    changed = PackedTask.of(etlgym.TASKS["PandaLossy-v0"].replace(network=folder / "net.log"))
    task = pickle.loads(packed.payload)
    assert task.network == pytest.approx(DELAYS) and packed.fingerprint != changed.fingerprint
    assert etlgym.Task(**json.loads(json.dumps(dataclasses.asdict(task), allow_nan=False))) == task


def test_a_ping_log_gives_a_comparison_table(cli, folder):
    (folder / "lab").mkdir()
    (folder / "lab" / "ping.log").write_text(WINDOWS, "utf-16")
    (folder / "lab" / "wifi.toml").write_text(
        'base = "Pendulum-v0"\nnetwork = "ping.log"\nticks = 60'
    )
    code, printed, _ = cli("compare", "--task", "lab/wifi.toml", "--policy", "envelope-trigger")
    assert code == 0 and "6 samples, of which 50.0% are lost" in printed
    assert "latency" in printed and "packet_loss" in printed
