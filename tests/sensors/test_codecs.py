import random
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.sensors.ld06 import Ld06
from covey.sensors.linktrack import LinkTrack
from covey.sensors.protocols import CODECS
from covey.sensors.samples import Exchange, Gyro, Ranges, Scan
from covey.sensors.xsens import Xsens

times = st.integers(0, 10**8).map(lambda ms: ms / 1000)
counters = st.integers(0, 2**40 - 1)
SAMPLES = {
    "xsens": st.builds(Gyro, times, st.lists(st.floats(-50, 50, width=32), min_size=3, max_size=3)),
    "linktrack": st.builds(
        lambda t, found: Ranges(t, [str(peer) for peer in found], [mm / 1000 for mm in found.values()]),
        times,
        st.dictionaries(st.integers(0, 255), st.integers(-(2**23) + 1, 2**23 - 1), max_size=30),
    ),
    "timestamps": st.builds(Exchange, times, st.integers(0, 65535).map(str), counters, counters, counters, counters),
}
EXAMPLES = {
    "xsens": Gyro(1.0, [0.5, 0.25, -1.0]),
    "linktrack": Ranges(1.0, ["3"], [4.5]),
    "ld06": Scan(1.0, 0.0, -np.radians(0.01) * 100, bytes(range(24))),
    "timestamps": Exchange(1.0, "3", 1, 2, 3, 4),
}


def decoded(codec, data, chunk):
    readings = [r for at in range(0, len(data), chunk) for r in codec.decode(data[at : at + chunk])]
    return readings + list(codec.decode(b"", final=True))


@pytest.mark.parametrize("protocol", SAMPLES)
@given(drawn=st.data(), chunk=st.integers(1, 200))
def test_round_trip_in_any_chunks(protocol, drawn, chunk):
    samples, codec = drawn.draw(st.lists(SAMPLES[protocol], max_size=4)), CODECS[protocol]()
    assert [r.sample for r in decoded(codec, b"".join(map(codec.encode, samples)), chunk)] == samples
    assert not codec.bad_frames


@pytest.mark.parametrize("protocol", EXAMPLES)
def test_frames_after_damage_are_read(protocol):
    codec, draws = CODECS[protocol](), random.Random(1)
    frame = codec.encode(EXAMPLES[protocol])
    stream = b"".join(
        frame[: draws.randrange(len(frame))] + draws.randbytes(draws.randrange(300)) + frame for _ in range(1000)
    )
    good = sum(reading.sample == EXAMPLES[protocol] for reading in decoded(codec, stream, 97))
    assert good >= 990 and codec.bad_frames > 500  # an 8-bit sum lets one damaged frame in 256 through


def xbus(payload):
    length = bytes([len(payload)]) if len(payload) < 255 else b"\xff" + len(payload).to_bytes(2)
    body = b"\xff\x36" + length + payload
    return b"\xfa" + body + bytes([-sum(body) % 256])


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


@pytest.mark.parametrize("chunk", [1, 7, 4096])
def test_real_xsens_bytes(captures, chunk):
    data = bytes.fromhex((captures / "xsens_replies.hex").read_text() + (captures / "xsens_mtdata2.hex").read_text())
    codec = Xsens()
    shaken, resting = (reading for reading in decoded(codec, data, chunk) if reading.sample)
    assert shaken.sample.w == pytest.approx([4.16570139, -10.33340263, -4.51734877])
    assert shaken.extras["accel"] == pytest.approx([-30.28455162, -29.60960007, -71.76024628])
    assert (shaken.extras["counter"], shaken.extras["status"], shaken.extras["clipped"]) == (64389, 0x00481401, True)
    assert resting.sample.w == pytest.approx([0.0213176, -0.00327826, -0.00163019], abs=1e-8)
    assert not codec.bad_frames


@pytest.mark.parametrize("chunk", [1, 7, 4096])
@pytest.mark.parametrize(
    ("name", "ranges"),
    [
        ("nodeframe2", [[3.179, 5.548, 6.728, 4.651]]),
        ("nodeframe3", [[2.85, 6.051, 7.304, 5.35]]),
        ("nodeframe3_peer", [[0.657], [0.641], [0.647]]),
        ("nodeframe3_empty", [[]]),
        ("other_frames", []),
    ],
)
def test_real_linktrack_bytes(captures, name, ranges, chunk):
    data = bytes.fromhex((captures / f"linktrack_{name}.hex").read_text())
    assert [reading.sample.ranges for reading in decoded(LinkTrack(), data, chunk)] == ranges


def test_ld06_reads_the_vendors_example(captures):
    example, empty = Ld06().decode(bytes.fromhex((captures / "ld06.hex").read_text()))
    assert np.degrees(example.sample.angles()[[0, -1]]) == pytest.approx([-324.27, -334.70])
    assert (example.sample.ranges()[0], example.extras["intensities"][0]) == (0.224, 228)
    assert np.isinf(empty.sample.ranges()).all()


@given(st.binary(min_size=720, max_size=720), st.floats(0, 29), st.integers(2, 46))
def test_ld06_gives_back_a_turn_and_drops_a_damaged_frame(millimetres, t, at):
    sent, codec = Scan(t, 0.0, np.pi / 180, millimetres), Ld06()
    pieces = [reading.sample for reading in codec.decode(codec.encode(sent))]
    angles, ranges = (np.concatenate([part(piece) for piece in pieces])[::-1] for part in (Scan.angles, Scan.ranges))
    assert np.array_equal(ranges, sent.ranges()) and np.exp(1j * angles) == pytest.approx(np.exp(1j * sent.angles()))
    frame = bytearray(codec.encode(sent)[:47])
    frame[at] ^= 4
    assert not codec.decode(bytes(frame), final=True)
