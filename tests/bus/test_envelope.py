import zlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.bus.envelope import MAX_BYTES, Envelope, Refused, seal, unseal

envelopes = st.builds(
    Envelope,
    st.integers(0, 255),
    st.text(max_size=32),
    st.integers(0, 2**32 - 1),
    st.integers(0, 2**63),
    st.floats(-1e10, 1e10),
    st.binary(),
)
anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=8) | st.dictionaries(st.text() | st.integers(0, 9), inner, max_size=3),
)


def with_checksum(body):
    return body + zlib.crc32(body).to_bytes(4, "big")


@given(envelopes)
def test_round_trip(envelope):
    assert unseal(seal(envelope)) == envelope


def test_version_1_stays_readable():
    data = with_checksum(bytes.fromhex("98 01 01 a27231 07 02 cb3ff8000000000000 c4026869 c404"))
    assert unseal(data) == Envelope(kind=1, source="r1", life=7, sequence=2, time=1.5, payload=b"hi")


@given(envelopes, st.integers(0), st.integers(1, 255))
def test_any_damaged_byte_is_noticed(envelope, place, flip):
    data = bytearray(seal(envelope))
    data[place % len(data)] ^= flip
    with pytest.raises(Refused):
        unseal(bytes(data))


@given(st.binary() | anything.map(msgpack.packb))
def test_rubbish_under_a_good_checksum_is_refused(body):
    with pytest.raises(Refused):
        unseal(with_checksum(body))


@pytest.mark.parametrize(
    ("index", "value", "reason"),
    [
        (0, 2, "other_version"),
        (2, 5, "malformed"),
        (3, -1, "malformed"),
        (5, float("nan"), "malformed"),
        (6, "x", "malformed"),
    ],
)
def test_bad_fields(index, value, reason):
    fields = [1, 1, "r1", 7, 2, 1.5, b"", bytes(4)]
    fields[index] = value
    with pytest.raises(Refused, match=reason):
        unseal(with_checksum(msgpack.packb(fields)[:-4]))


def test_size_is_limited_at_both_ends():
    with pytest.raises(ValueError, match="over the limit"):
        seal(Envelope(1, "r1", 0, 0, 0.0, bytes(MAX_BYTES)))
    with pytest.raises(Refused, match="oversize"):
        unseal(bytes(MAX_BYTES + 1))
