import binascii
import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.device_streams import after_damage, damaged, held_bytes, one_second
from covey.sensors.axes import Mounting
from covey.sensors.devices.dwm1001 import PROMPT, Dwm1001
from covey.sensors.devices.ld06 import Ld06, _crc
from covey.sensors.devices.rplidar import SCAN_REPLY, RpLidar
from covey.sensors.devices.vectornav import VectorNav
from covey.sensors.devices.xsens import MTDATA2, Xsens, message
from covey.sensors.protocols import CODECS
from covey.sensors.samples import INVALID_BEAM, Exchange, Gyro, Ranges, Scan, with_peers_named
from tests.sensors.bench import decoded

briefly = settings(max_examples=40)
times = st.integers(0, 10**8).map(lambda ms: ms / 1000)
counters = st.integers(0, 2**40 - 1)
SAMPLES = {
    "xsens": st.builds(Gyro, times, st.lists(st.floats(-50, 50, width=32), min_size=3, max_size=3)),
    "linktrack": st.builds(
        lambda t, found: Ranges(t, [str(peer) for peer in found], [mm / 1000 for mm in found.values()]),
        times,
        st.dictionaries(st.integers(0, 300), st.integers(-(2**23) + 1, 2**23 - 1), max_size=30),
    ),
    "timestamps": st.builds(Exchange, times, st.integers(0, 65535).map(str), counters, counters, counters, counters),
}


@pytest.mark.parametrize("protocol", SAMPLES)
@briefly
@given(drawn=st.data(), chunk=st.integers(1, 200))
def test_round_trip_in_any_chunks(protocol, drawn, chunk):
    samples, codec = drawn.draw(st.lists(SAMPLES[protocol], max_size=4)), CODECS[protocol]()
    assert [r.sample for r in decoded(codec, b"".join(map(codec.encode, samples)), chunk)] == samples
    assert not codec.bad_frames


@pytest.mark.parametrize(("protocol", "step"), [("witmotion", 0.0011), ("vectornav", 1e-6)])
@briefly
@given(w=st.lists(st.floats(-34, 34), min_size=3, max_size=3), chunk=st.integers(1, 200))
def test_a_rate_comes_back_to_the_devices_resolution(protocol, step, w, chunk):
    codec = CODECS[protocol]()
    (reading,) = decoded(codec, codec.encode(Gyro(0.0, w)), chunk)
    assert reading.sample.w == pytest.approx(w, abs=step) and not codec.bad_frames


@briefly
@given(st.dictionaries(st.integers(0, 0xFFFF), st.integers(0, 30_000), min_size=1, max_size=4), st.integers(1, 200))
def test_dwm1001_round_trip(found, chunk):
    sent, codec = Ranges(0.0, [f"{peer:04X}" for peer in found], [cm / 100 for cm in found.values()]), Dwm1001()
    assert [reading.sample[1:] for reading in decoded(codec, PROMPT + codec.encode(sent), chunk)] == [sent[1:]]


@pytest.mark.parametrize("protocol", CODECS)
def test_frames_after_damage_are_read_and_no_buffer_grows(protocol):
    """The benchmark does the same with a million bytes."""
    read, false, held = after_damage(protocol, seed=1, amount=50_000)
    assert read > 0.98 and false < 0.02 and held < 4096  # an 8-bit sum lets one damaged frame in 256 through


@pytest.mark.parametrize("protocol", CODECS)
def test_the_chunks_of_a_damaged_stream_do_not_matter(protocol):
    draws = random.Random(2)
    stream = b"".join(damaged(frame, draws) + frame for frame in one_second(protocol)[:30])[:20_000]
    whole, *chunked = (repr(decoded(CODECS[protocol](), stream, chunk)) for chunk in (len(stream), 1, 61))
    assert chunked == [whole, whole] and "sample" in whole


@pytest.mark.parametrize("protocol", CODECS)
def test_one_byte_without_end_is_not_hoarded(protocol):
    codec = CODECS[protocol]()
    for byte in b"\x00$D\x55\xa5\xfa\x01":
        codec.decode(bytes([byte]) * 10_000)
        assert held_bytes(codec) < 4096


@pytest.mark.parametrize(
    ("protocol", "written", "printed"),
    [
        ("linktrack", 11, "11"),
        ("linktrack", "node:011", "11"),
        ("linktrack", "anchor:2", "anchor:2"),
        ("timestamps", "300", "300"),
        ("linktrack", "anchor:70000", "anchor:70000"),
        ("dwm3001", 11, "0x000B"),
        ("dwm3001", "0xdc4c", "0xDC4C"),
        ("mauwb", "anchor:25", "25"),
        ("pattern", "A1B2", "A1B2"),
        ("dwm1001", 1151, "1151"),
        ("dwm1001", "0xca8", "0CA8"),
    ],
)
def test_an_id_in_a_fleet_file_is_the_peer_of_the_samples(protocol, written, printed):
    codec = CODECS[protocol]()
    sent = Exchange(0, printed, 1, 2, 3, 4) if protocol == "timestamps" else Ranges(0, [printed], [1.0])
    (reading,) = codec.decode(codec.encode(sent))
    assert with_peers_named(reading.sample, {codec.peer_id(written): "a1"})[1] in ("a1", ["a1"])
    assert codec.peer_id(written) == printed


@pytest.mark.parametrize(
    ("protocol", "written"),
    [
        ("linktrack", 2**32),
        ("linktrack", "king:1"),
        ("timestamps", -1),
        ("dwm1001", 56494),
        ("dwm3001", "000B"),
        ("dwm3001", 65536),
        ("mauwb", "node:1"),
        ("pattern", "a b"),
    ],
)
def test_an_id_that_no_radio_can_have(protocol, written):
    with pytest.raises(ValueError, match="give"):
        CODECS[protocol].peer_id(written)


def test_vectornav_takes_a_crc_and_a_status():
    body = b"VNIMU,0,0,0,0,0,-9.8,+0.1,+0.2,+0.3,20,100,T7,S00FF"
    (reading,) = VectorNav().decode(b"$%s*%04X\r\n" % (body, binascii.crc_hqx(body, 0)))
    assert (reading.sample.w, reading.extras["counter"], reading.extras["status"]) == ([0.1, -0.2, -0.3], 7, 255)
    assert not VectorNav().decode(b"$%s*%04X\r\n" % (body, binascii.crc_hqx(body, 1)))


@pytest.mark.parametrize(
    ("frame", "x_axis"), [(0, [1, 0, 0]), (4, [0, 1, 0]), (8, [0, 1, 0])], ids=["ENU", "NED", "NWU"]
)
def test_an_xsens_attitude_is_given_against_east_north_up(frame, x_axis):
    (reading,) = Xsens().decode(xbus(bytes([0x20, 0x10 | frame, 16]) + struct.pack(">4f", 1, 0, 0, 0)))
    assert Rotation.from_quat(reading.extras["orientation"]).apply([1, 0, 0]) == pytest.approx(x_axis)


@briefly
@given(st.binary(min_size=720, max_size=720), st.integers(1, 500))
def test_rplidar_gives_back_a_turn(millimetres, chunk):
    sent = Scan(0.0, 0.0, np.pi / 180, (np.frombuffer(millimetres, "<u2") // 4).tobytes())
    pieces = [reading.sample for reading in decoded(RpLidar(), SCAN_REPLY + RpLidar().encode(sent), chunk)]
    angles, ranges = (np.concatenate([part(piece) for piece in pieces])[::-1] for part in (Scan.angles, Scan.ranges))
    assert np.array_equal(ranges, sent.ranges()) and np.allclose(np.exp(1j * angles), np.exp(1j * sent.angles()))


@briefly
@given(st.tuples(*[st.floats(-4, 4)] * 3))
def test_a_mounting_turns_a_rate_as_a_urdf_would(angles):
    mounting, sample = Mounting(*angles), Gyro(1.0, [0.1, -0.2, 0.7])
    assert mounting.to_body(sample).w == pytest.approx(Rotation.from_euler("xyz", angles).apply(sample.w))
    assert mounting.to_device(mounting.to_body(sample)).w == pytest.approx(sample.w)


@pytest.mark.parametrize("angles", [(0, 0, 1), (np.pi, 0, 0), (0, np.pi, 0.5)])
def test_a_mounting_turns_and_mirrors_a_scan(angles):
    mounting, scan = Mounting(*angles), Scan(0.0, 0.3, -0.1, bytes(6), struct.pack("<3f", 0, 2.5, 1))
    beams = np.column_stack([np.cos(scan.angles()), np.sin(scan.angles()), np.zeros(3)])
    x, y, _ = Rotation.from_euler("xyz", angles).apply(beams).T
    assert np.exp(1j * mounting.to_body(scan).angles()) == pytest.approx(x + 1j * y)
    assert mounting.to_device(mounting.to_body(scan)).angles() == pytest.approx(scan.angles())


def xbus(payload):
    return message(MTDATA2, payload)


@pytest.mark.parametrize(
    "item",
    [
        b"\x80\x21\x0c" + struct.pack(">3i", 2**19, -(2**18), 2**21),
        b"\x80\x22\x12" + struct.pack(">IhIhIh", 2**31, 0, 3 * 2**30, -1, 0, 2),
        b"\x80\x23\x18" + struct.pack(">3d", 0.5, -0.25, 2),
        b"\x70\x00\xfa" + bytes(250) + b"\x80\x20\x0c" + struct.pack(">3f", 0.5, -0.25, 2),
    ],
    ids=["12.20", "16.32", "float64", "extended length"],
)
def test_xsens_number_formats(item):
    assert decoded(Xsens(), xbus(item), 1)[0].sample.w == [0.5, -0.25, 2]


def test_xsens_nan_is_a_bad_frame():
    codec = Xsens()
    assert not codec.decode(codec.encode(Gyro(0, [float("nan"), 0, 0]))) and codec.bad_frames == 1


@briefly
@given(st.binary(min_size=720, max_size=720), st.floats(0, 29), st.integers(2, 46))
def test_ld06_gives_back_a_turn_and_drops_a_damaged_frame(millimetres, t, at):
    sent, codec = Scan(t, 0.0, np.pi / 180, millimetres), Ld06()
    pieces = [reading.sample for reading in codec.decode(codec.encode(sent))]
    angles, ranges = (np.concatenate([part(piece) for piece in pieces])[::-1] for part in (Scan.angles, Scan.ranges))
    assert np.array_equal(ranges, sent.ranges()) and np.exp(1j * angles) == pytest.approx(np.exp(1j * sent.angles()))
    frame = bytearray(codec.encode(sent)[:47])
    frame[at] ^= 4
    assert not codec.decode(bytes(frame), final=True)


def test_ld06_drops_lone_weak_points_but_not_a_thing_across_two_frames():
    points = [(6000, 200)] * 36
    points[3], points[5], points[7], points[35] = (90, 40), (400, 240), (5500, 20), (200, 100)
    points[9], points[17] = (1500, 200), (1500, 60)
    points[11:14] = [(400, 100)] * 3
    points[23:25] = [(300, 100)] * 2
    stream = b""
    for at in range(0, 36, 12):
        numbers = [3600, 80 * at, *(part for point in points[at : at + 12] for part in point), 80 * (at + 11), 0]
        body = Ld06.sync + struct.pack("<HH" + "HB" * 12 + "HH", *numbers)
        stream += body + bytes([_crc(body)])
    read = np.frombuffer(b"".join(one.sample.millimetres for one in decoded(Ld06(), stream, 47)), "<u2")
    assert read.tolist() == [INVALID_BEAM if at in (3, 17, 23, 24, 35) else mm for at, (mm, _) in enumerate(points)]
