"""Reading ping output and tables of delays."""

import dataclasses
import json
import logging
import pickle
import random
import re
import tomllib
import warnings

import numpy as np
import pytest
from helpers import ENCODINGS, ROOT

import etlgym
from etlgym import InputError
from etlgym.tasks.identity import identity_of
from etlgym.tasks.links import delays_of, link_of
from etlgym.tasks.serialise import PackedTask

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INPUTS = ROOT / "tests" / "data" / "inputs"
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


def read(folder, content, **options):
    (folder / "net.log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(delays_of(PENDULUM.replace(network="net.log", **options)))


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


def reply(number, time=10, host="192.0.2.1"):
    return f"64 bytes from {host}: icmp_seq={number} ttl=57 time={time} ms\n"


HEADER = "PING a (192.0.2.1) 56(84) bytes of data.\n"
#: Packets, losses, the median one-way delay in ms, and the file's encoding.
FILES = {
    "ping-chinese-windows.log": (4, 2, 7.5, "gbk"),
    "ping-spanish-windows.log": (6, 0, 0.25, "cp850"),
    "ping-japanese-windows.log": (4, 1, 5, "cp932"),
    "ping-stamped-lines.log": (10, 4, 5, "utf-8"),
    "ping-icmp-req.log": (10, 5, 5, "utf-8"),
    "ping-macos-duplicates.log": (2, 0, 5, "utf-8"),
    "ping-fping.log": (5, 1, 5, "utf-8"),
    "ping-irtt.log": (6, 1, 10, "utf-8"),
    "ping-irtt-microseconds.log": (5, 0, 0.3, "utf-8"),
    "delay-round-counter.csv": (3, 0, 20, "utf-8"),
    "delay-sequence-gaps.csv": (6, 3, 5, "utf-8"),
    "delay-quoted-line-break.csv": (4, 0, 5, "utf-8"),
    "delay-sockperf.csv": (5, 0, 5, "utf-8"),
    "delay-holds-round-trips.txt": (5, 0, 20, "utf-8"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_sample_file_gives_its_values_however_it_is_saved(folder, name):
    packets, lost, median, encoding = FILES[name]
    task = PENDULUM.replace(network=INPUTS / name)
    said = link_of(task).understood
    assert f"{packets} packets, {lost} lost" in said and f"delay {median:g} ms" in said
    delays = np.array(delays_of(task), dtype=float)
    assert (len(delays), np.isnan(delays).sum()) == (packets, lost)
    assert np.nanmedian(delays) == pytest.approx(median * 1e-3)
    text = (INPUTS / name).read_text(encoding)
    for cased in (text, text.upper(), text.lower()):
        for encode in (str.encode, *ENCODINGS.values()):
            assert read(folder, encode(cased)) == list(delays_of(task))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("delay-wireshark.csv", "is a packet capture"), ("delay-mtr.csv", "each row sums up a hop")],
)
def test_a_table_whose_rows_are_not_packets_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        link_of(PENDULUM.replace(network=INPUTS / name))


def test_the_reading_is_stated_and_can_be_changed(folder, caplog):
    (folder / "own.txt").write_bytes((INPUTS / "delay-holds-round-trips.txt").read_bytes())
    task = PENDULUM.replace(network="own.txt")
    with caplog.at_level(logging.INFO, "etlgym"):
        said = str(link_of(task))
        link_of(task)
    assert "column 'delay(ms)' of own.txt, in ms" in said and "taken as one-way" in said
    assert len(caplog.messages) == 1 and caplog.messages[0] in said
    halved = link_of(task.replace(round_trip=True)).understood
    assert "median one-way delay 10 ms" in halved and "round trips, and halved" in halved
    assert link_of(PENDULUM).understood is None


def test_options_are_applied_once_and_are_not_part_of_an_identity():
    plain = PENDULUM.replace(network=[0.005, None, 0.01])
    task = PENDULUM.replace(network=[10, None, 20], delay_unit="ms", round_trip=True)
    portable = pickle.loads(PackedTask.of(task).payload)
    assert delays_of(portable) == delays_of(task) == delays_of(plain)
    assert identity_of(task) == identity_of(plain) == identity_of(portable)


def test_options_that_cannot_apply_are_refused(folder):
    for options in ({"round_trip": True}, {"network": [0.1], "delay_column": 1}):
        with pytest.raises(InputError, match="need `network`"):
            PENDULUM.replace(**options)
    for options in ({"delay_unit": "s"}, {"delay_column": "rtt"}):
        with pytest.raises(InputError, match=r"(?i)leave out delay_"):
            read(folder, LINUX, **options)
    with pytest.raises(InputError, match="Its columns are 1 'a', 2 'b'"):
        read(folder, "a,b\n1,2\n", delay_column="c")


@pytest.mark.parametrize(
    ("text", "cause", "delays"),
    [
        ("a,b,c\n7,3,20\n8,3,10\n", "no heading names a delay", [0.02, 0.01]),
        ("seq,time_ms,ttl\n1,20,57\n2,10,57\n", "no heading names a delay", [0.02, 0.01]),
        ("wait,jitter_ms\n20,1\n10,2\n", "no heading names a delay", [0.02, 0.01]),
        ("20,1\n10,2\n30,3\n10,4\n", "rises steadily", [0.02, 0.01, 0.03, 0.01]),
        ("up_delay_ms,down_delay_ms\n20,1\n10,2\n", "several columns", [0.02, 0.01]),
        ("latency_ms,rtt_ms\n1,20\n2,10\n", "several columns", [0.01, 0.005]),
        ("delay\n20000\n10000\n", "names no unit", [0.02, 0.01]),
        ("delay_s\n20\n10\n", "No packet", [0.02, 0.01]),
    ],
)
def test_the_lines_that_a_refusal_prints_work(folder, text, cause, delays):
    (folder / "net.log").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        link_of(PENDULUM.replace(network="net.log"))
    lines = re.search(r"(\n    .*)+", str(refusal.value))[0]
    warnings.filterwarnings("ignore", ".*but delay_unit is")
    assert read(folder, text, **tomllib.loads(lines)) == pytest.approx(delays)


@pytest.mark.parametrize(
    ("text", "milliseconds"),
    [
        ("latency_jitter_ms,latency_ms\n1,5\n2,6\n", [5, 6]),
        ("ping_id,max_rtt_ms,Round Trip (ms)\n1,90,10\n2,90,12\n", [5, 6]),
        ("rtt_ms,one_way_delay_ms\n10,5\n12,6\n", [5, 6]),
        ("n,delay\n1,5 ms\n2,6000 us\nMean,5.5 ms\n", [5, 6]),
        ("delay_ms,is_lost\n5,false\n0,true\n", [5, None]),
        ("seq,delay_ms\n65534,1\n0,3\n65535,2\n0,9\n2,4\n", [1, 2, 3, None, 4]),
        ("seq,delay_ms\n1,1\n2,2\n3,3\n1,4\n2,5\n", [1, 2, 3, 4, 5]),
        (HEADER + reply(1) + reply(2) + reply(3) + reply(2, 90) + reply(4), [5] * 4),
        (HEADER + reply(1) + reply(2) + reply(3)[:-8], [5, 5]),
        (reply(2) + "3 packets transmitted, 1 received, 66% packet loss\n", [None, 5, None]),
        (reply(40000) + reply(1), [5, 5]),
        ("a : [0], 64 bytes, 10 ms (10 avg, 0% loss)\na : xmt/rcv/%loss = 2/1/50%\n", [5, None]),
        (
            HEADER + "64 字节: icmp_seq=1 ttl=5 时间=10 毫秒\n已发送 2 个包， 已接收 1 个包, 50%",
            [5, None],
        ),
        ("Request timed out.\nReply from ::1: time=10ms\n", [None, 5]),
        ("Odpověď od 192.0.2.1: bajty=32 čas < 1ms TTL=128\n", [0.25]),
        ("interval=10ms\nlink delay_ms\nwifi 5\nwifi 6\nwifi 7\n", [5, 6, 7]),
        ("Reply from 2001:db8::10:20:30: time=10ms\n", [5]),
        ("note,delay_ms\nwas time=3ms,5\nquiet,6\nquiet,7\n", [5, 6, 7]),
    ],
)
def test_ordinary_irregularities_are_read(folder, text, milliseconds):
    assert read(folder, text) == pytest.approx([each and each * 1e-3 for each in milliseconds])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LINUX.replace("3 received", "5 received"), "counts 5 replies to 6 packets"),
        (WINDOWS.replace("General failure.", "General failure.\nA note."), "log has 7 with 4"),
        (
            re.sub(r".*(timed|unreach|failure).*\n", "", WINDOWS).replace(
                "4, Lost = 2", "3, Lost = 3"
            ),
            "6 packets with 3 lost",
        ),
        (WINDOWS.replace("6, Received = 4,", "5, Received = 4,\n"), "counts 5 packets"),
        (HEADER + "64 bytes from a: icmp_seq=1 ttl=5\n" + reply(2), "line 2: this reply has no"),
        (reply(2) + reply(2, host="192.0.2.2"), "mixes packets to 192.0.2.1 and 192.0.2.2"),
        ("a : [0], 64 bytes, 1 ms (1 avg)\nb : [0], timed out\n", "mixes packets to a and b"),
    ],
    ids=range(7),
)
def test_ping_output_that_contradicts_itself_is_refused(folder, text, cause):
    with pytest.raises(InputError, match=cause):
        read(folder, text)


@pytest.mark.parametrize(
    ("text", "doubt", "packets"),
    [
        (reply(8) + reply(9) + "9 packets transmitted, 9 received, 0% loss", "counts 9 replies", 2),
        (reply(0) + reply(0) + reply(1), "read as a new run", 3),
        ("Reply from a: time=1ms\nmoved to the hall\n", "line 2: 'moved to the hall'", 2),
        ("id,delay_ms\n1,5\n2,5\n3,5\n7,5\n", "gaps in 'id'", 4),
        ("host,delay_ms\na,5\nb,50\n", "2 values of 'host'", 2),
        ("delay\n0.3\n0.4\n", "read as seconds", 2),
    ],
    ids=range(6),
)
def test_a_doubtful_reading_gives_a_warning(folder, text, doubt, packets):
    with pytest.warns(UserWarning, match=doubt):
        assert len(read(folder, text)) == packets


STAMPS = ("", "[1700000000.25] ", "2025-01-01T10:00:00Z ", "Wed Jan  1 10:00:00 UTC 2025: ")
STAMPS += ("1/1/2025 9:00:00 AM - ", "[01.01.2025 10:00:00,25] ", "Jan 01 10:00:00 ")
#: The encoding, and the header, reply, timeout and summary.
WINDOWS_LANGUAGES = {
    "ascii": "Pinging a with 32 bytes of data:|Reply from a: bytes=32 time={}ms TTL=5|"
    "Request timed out.|Packets: Sent = {}, Received = {}, Lost = {} (1% loss),",
    "cp850": "Envoi d'une requête 'Ping' a avec 32 octets de données\xa0:|"
    "Réponse de a\xa0: octets=32 temps={} ms TTL=5|Délai d'attente de la demande dépassé.|"
    "Paquets\xa0: envoyés = {}, reçus = {}, perdus = {} (perte 1%),",
    "cp866": "Обмен пакетами с a по с 32 байтами данных:|"
    "Ответ от a: число байт=32 время={}мс TTL=5|"
    "Превышен интервал ожидания для запроса.|"
    "Пакетов: отправлено = {}, получено = {}, потеряно = {}",
    "cp932": "a に ping を送信しています 32 バイトのデータ:|"
    "a からの応答: バイト数 =32 時間 ={}ms TTL=5|"
    "要求がタイムアウトしました。|パケット数: 送信 = {}、受信 = {}、損失 = {} (1% の損失)、",
    "cp949": "Ping a 32바이트 데이터 사용:|a의 응답: 바이트=32 시간={}ms TTL=5|"
    "요청 시간이 만료되었습니다.|패킷: 보냄 = {}, 받음 = {}, 손실 = {} (1% 손실),",
    "big5": "Ping a (使用 32 位元組的資料):|回覆自 a: 位元組=32 時間={}ms TTL=5|"
    "要求等候逾時。|封包: 已傳送 = {}，已收到 = {}, 已遺失 = {} (1% 遺失)，",
}


def arrivals(rng, times):
    """(index, time) of each reply, with one pair swapped and one duplicate."""
    replies = [(index, time) for index, time in enumerate(times) if time]
    swap, copy = rng.randrange(len(replies) - 1), rng.randrange(2, len(replies) - 1)
    replies[swap : swap + 2] = replies[swap + 1], replies[swap]
    replies.insert(copy + 1, replies[copy])
    return replies


def as_unix_ping(rng, times):
    first, header = rng.choice([(1, HEADER), (0, "PING a (192.0.2.1): 56 data bytes\n")])
    received = sum(map(bool, times))
    summary = f"{len(times)} packets transmitted, {received} received, +1 duplicates, 9% loss\n"
    replies = "".join(reply(first + index, time) for index, time in arrivals(rng, times))
    return header + replies + "\n--- a ping statistics ---\n" + summary, "ascii"


def as_windows_ping(rng, times):
    encoding, lines = rng.choice(list(WINDOWS_LANGUAGES.items()))
    header, answer, timeout, summary = lines.split("|")
    lines = ["", header, *(answer.format(time) if time else timeout for time in times)]
    if rng.random() < 0.5:
        lost = times.count(None)
        lines += "", "Ping 192.0.2.1:", summary.format(len(times), len(times) - lost, lost)
    return "\n".join(lines), encoding


def as_table(rng, times):
    unit, scale = rng.choice([("s", 1e-3), ("ms", 1), ("µs", 1e3), ("ns", 1e6)])
    name, share = rng.choice([("rtt", 1), ("Round trip", 1), ("latency", 0.5), ("delay", 0.5)])
    heading = rng.choice(["{}_{}", "{} ({})", "{} [{}]"]).format(name, unit)
    first, marker = rng.choice([0, 1, 65530]), rng.choice(["nan", "lost", "-1"])
    packets = rng.choice([arrivals(rng, times), list(enumerate(times))])
    rows = [["seq", heading, "jitter_ms", "timestamp"]]
    for index, time in packets:
        delay = f"{time * scale * share:.10g}" if time else marker
        rows.append([str((first + index) % 2**16), delay, "0.5", f"{1.7e9 + index:.1f}"])
    order, separator = rng.sample(range(4), 4), rng.choice(",;\t|")
    text = "\n".join(separator.join(row[column] for column in order) for row in rows)
    text = text.replace(".", ",") if separator == ";" else text
    return rng.choice(["", "Lab network\n", "# run 3\n"]) + text, "cp1252"


@pytest.mark.parametrize("write", [as_unix_ping, as_windows_ping, as_table])
def test_one_log_reads_the_same_in_many_layouts(folder, write):
    rng = random.Random(0)
    for _ in range(100):
        times = [10, *(rng.choice([None, 4, 18, 22, 130]) for _ in range(12)), 6, 8, 12]
        text, encoding = write(rng, times)
        stamp = "" if write is as_table else rng.choice(STAMPS)
        text = rng.choice(["\n", "\r\n", "\r"]).join(stamp + line for line in text.split("\n"))
        cased = rng.choice([text, text.lower(), text.upper()])
        encoding = rng.choice([encoding, "utf-8", "utf-8-sig", "utf-16"])
        content = (cased if encoding.startswith("utf") else text).encode(encoding)
        assert read(folder, content) == pytest.approx([t and t / 2e3 for t in times]), content


@pytest.mark.parametrize(
    ("heading", "delay"),
    [
        ("LATENCYUS", 0.5e-6),
        ("delayms", 0.5e-3),
        ("Delay (mS)", 0.5e-3),
        ("delayMicroSeconds", 0.5e-6),
        ("RTTms", 0.25e-3),
        ("ROUNDTRIPTIMEMS", 0.25e-3),
    ],
)
def test_a_heading_gives_its_unit_in_any_letter_case(folder, heading, delay):
    assert read(folder, f"t,{heading}\n0,0.5\n1,0.5\n") == pytest.approx([delay, delay])


@pytest.mark.parametrize(
    "text",
    [
        "t,rtt_ms,Status\n1,20,Success\n2,0,TimedOut\n3,0,DestinationHostUnreachable\n4,8,Success",
        "t,rtt_ms\n1,20\n2,Request timed out.\n3,TimedOut\n4,8",
    ],
)
def test_a_failure_in_words_is_a_loss(folder, text):
    assert read(folder, text) == [0.01, None, None, 0.004]


@pytest.mark.parametrize(
    ("headings", "delay"),
    [
        ("n,rtt/2 (ms)", 0.02),
        ("n,half_rtt_ms", 0.02),
        ("n,ResponseTime (ms)", 0.01),
        ("icmp_seq,time_ms", 0.01),
        ("Ping,Latency (ms)", 0.01),
        ("n,Latency (ms)", 0.02),
        ("response_time,Latency (ms)", 0.02),
    ],
)
def test_headings_say_whether_times_are_round_trips(folder, headings, delay):
    assert read(folder, f"{headings}\n1,20\n2,20\n3,20\n4,20\n") == [delay] * 4
