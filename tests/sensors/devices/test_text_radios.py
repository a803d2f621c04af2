"""The radios that print text. The lines are in the forms that their makers' manuals and users' logs show."""

import json
import math

import pytest

from covey.deploy.fleet import load_fleet
from covey.files.errors import InputError
from covey.sensors.device import Device, RadioSetup
from covey.sensors.probe import probe
from covey.sensors.protocols import make_codec
from covey.sensors.samples import Ranges
from tests.deploy.fleets import write_fleet
from tests.sensors.bench import decoded, playing, until
from tests.support import covey

RECORD = b"""SESSION_INFO_NTF: {session_handle=1, sequence_number=351, block_index=351, n_measurements=3
\r [mac_address=0x0001, status="SUCCESS", distance[cm]=146];
 [mac_address=0x0002, status="RX_TIMEOUT"];
 [mac_address=0x000b, status="SUCCESS", distance[cm]=91, loc_az_pdoa=65.35,
   rmt_el=-13.59, RSSI[dBm]=-66.5]}
"""
OLD_RECORD = b'{"Block":0, "results":[{"Addr":"0xdc4c","Status":"Ok","D_cm":39},{"Addr":"0x0002","Status":"Err"}]}'
PLAIN = b"AT+RANGE=tid:1,mask:04,seq:63,range:(7,0,30,0,0,0,0,0),rssi:(0.00,0.00,-77.93,0.00,0.00,0.00,0.00,0.00)\r\n"
WITH_IDS = (
    b"AT+RANGE=tid:2,timer:1166463,timerSys:753058,mask:12,seq:11,range:(0,105,0,0,71,0,0,0),"
    b"rssi:(0.00,-81.50,0.00,0.00,-80.70,0.00,0.00,0.00),ancid:(0,25,0,0,28,0,0,0)\r\n"
)


def read(protocol, data, **setup):
    """Each sample as its ranges by peer, the last sample, and the count of bad frames."""
    codec = make_codec(protocol, RadioSetup(**setup))
    samples = [reading.sample for reading in decoded(codec, data, 7) if reading.sample]
    found = [dict(zip(sample.peers, sample.ranges, strict=True)) for sample in samples]
    return found, samples[-1] if samples else None, codec.bad_frames


def test_dwm3001_records_span_lines_and_follow_an_echo():
    found, last, bad = read("dwm3001", OLD_RECORD + b"\r\nSTAT" + RECORD)
    assert found == [{"0xDC4C": 0.39}, {"0x0001": 1.46, "0x000B": 0.91}] and not bad
    assert last.powers == pytest.approx([math.nan, -66.5], nan_ok=True)


@pytest.mark.parametrize(
    ("old", "new"), [(b"ments=3", b"ments=4"), (b"0x0002", b"0x0001"), (b", distance[cm]=146", b""), (b"]}", b"")]
)
def test_a_dwm3001_record_that_does_not_add_up_costs_only_itself(old, new):
    found, _, bad = read("dwm3001", RECORD.replace(old, new) + OLD_RECORD)
    assert (found, bad) == ([{"0xDC4C": 0.39}], 1)


async def test_a_dwm3001_session_is_started_with_the_fleets_ids_and_ended(tmp_path):
    async with playing("dwm3001") as bench:
        radio = {"protocol": "dwm3001", "port": bench.played.port, "id": "0x0b"}
        file = load_fleet(write_fleet(tmp_path, agents={"r1": {"radio": radio}, "r2": {"radio": radio | {"id": 12}}}))
        assert "runs no session" in (await probe(Device("dwm3001", radio["port"]), 0)).refusal and not bench.sent
        assert (await probe(file.devices("r1")["radio"], 0.1)).samples
        await until(lambda: bench.sent.endswith(b"STOP\r\n"))
    assert bench.sent == b"\r\nSTOP\r\nINITF -MULTI -ADDR=11 -PADDR=[1,2,3]\r\nSTOP\r\n"
    assert any("r2 cannot share the anchors" in note for note in file.notes())


def test_mauwb_trusts_the_mask_and_keeps_to_its_own_tag():
    found, last, bad = read("mauwb", PLAIN + WITH_IDS)
    assert (found, last.powers, bad) == ([{"2": 0.3}, {"25": 1.05, "28": 0.71}], [-81.5, -80.7], 0)
    assert read("mauwb", PLAIN + WITH_IDS, id="tag:1")[0] == [{"2": 0.3}]
    assert read("mauwb", PLAIN + WITH_IDS, id="28", is_anchor=True)[0] == [{}, {"tag:2": 0.71}]
    for damaged in (WITH_IDS.replace(b"28", b"-1"), WITH_IDS.replace(b"105,", b""), PLAIN[:-9] + b"\n"):
        assert read("mauwb", damaged) == ([], None, 1)


@pytest.mark.parametrize(
    ("pattern", "line", "ranges"),
    [
        (None, "from: A1B2\t Range: 3.01 m\t RX power: -45.00 dBm", {"A1B2": 3.01}),
        ("{peer}:{range:mm}", "1782:3010, 1783:-20", {"1782": 3.01, "1783": -0.02}),
        ("mc {} {range[A]:cm},{range[B]:cm},{range[C]:cm}", "mc 0f 301,0,44", {"A": 3.01, "C": 0.44}),
        ('{{"A":"{peer}","R":"{range}"}}', '{"links":[{"A":"17","R":"3.5"},{"A":"18","R":"4"}]}', {"17": 3.5, "18": 4}),
        ("{t:ms},{peer},{range},{sigma:cm},{power},{first_path}", "1500,a-1,2.5,8,-70,-82", {"a-1": 2.5}),
    ],
)
def test_a_pattern_reads_its_lines_and_prints_them(pattern, line, ranges):
    found, last, bad = read("pattern", f"booting\r\n{line}\r\n".encode(), pattern=pattern)
    assert (found, bad) == ([ranges], 0)
    if last.sigmas:
        assert last == Ranges(1.5, ["a-1"], [2.5], [0.08], None, [-70], [-82])
    printed = make_codec("pattern", RadioSetup(pattern=pattern)).encode(last)
    assert {peer: r for one in read("pattern", printed, pattern=pattern)[0] for peer, r in one.items()} == ranges


@pytest.mark.parametrize("value", ["-4500.00", "281474.97", "ovf", "nan", "inf"])
def test_a_sketchs_failure_values_are_no_ranges(value):
    assert read("pattern", f"from: 1\t Range: {value} m\t RX power: -45.00 dBm\n".encode()) == ([], None, 1)


@pytest.mark.parametrize(
    ("pattern", "said"),
    [
        ("{range}", "names no peer"),
        (r"(?P<peer>\\w+) (?P<range>.*)", "names no peer"),
        ("{peer} {distance}", "has no field {distance}"),
        ("{peer} {range:ft}", "use m, cm, mm"),
        ("{peer}{range}", "nothing between"),
        ("{peer} {range} {range}", "twice"),
        ("{peer} {range} }", "brace"),
        ("{range[A]} {power[B]}", "belongs to no range"),
        ({"peer": None}, "in quotes"),
    ],
)
def test_a_pattern_that_cannot_work_is_refused_at_its_line(tmp_path, pattern, said):
    radio = {"protocol": "pattern", "port": "p", "pattern": pattern}
    with pytest.raises(InputError, match=r"fleet.yaml.*radio\.pattern") as refusal:
        load_fleet(write_fleet(tmp_path, agents={"r1": {"radio": radio}}))
    assert said in str(refusal.value)


def test_decode_takes_a_pattern(tmp_path):
    (tmp_path / "lines").write_text("A3 dist=412 cm rssi=-71\n")
    done = covey("decode", "pattern", tmp_path / "lines", "--pattern", "{peer} dist={range:cm} cm rssi={power}")
    assert json.loads(done.stdout) == {"type": "range", "peer": "A3", "range": 4.12, "received_db": -71}
