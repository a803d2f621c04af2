import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.agents.mapping import formats
from covey.agents.mapping.job import run_job
from covey.bus.envelope import Refused
from covey.bus.records_message import MAX_BODY_BYTES
from covey.fusion.filter.state import Motion
from covey.fusion.kernels.rotations import from_rotation_vector
from covey.fusion.mapping.alignment import align
from covey.fusion.mapping.keyframes import Sighting
from covey.fusion.mapping.reckoning import OdometryPose
from covey.fusion.mapping.submap_builder import SubmapBuilder
from covey.fusion.mapping.submaps import Fix, SeenRobot

STEP = Motion(0.5, (0.5, 0.0, 0.0), from_rotation_vector((0, 0, 0.05)), 0.0, 0.0)


def submaps(seed, names, seconds=10, fix=None):
    """Of a robot that circles, and sees the things that `names(draws)` gives at each step."""
    draws, pose, found = np.random.default_rng(seed), OdometryPose(0.0), []
    builder = SubmapBuilder(pose, fix, seconds, 0.05, 0.01)
    while len(found) < 2:
        pose = pose.after(STEP, 0.05, 0.01)
        for name in names(draws):
            place = np.random.default_rng(zlib.crc32(repr(name).encode())).uniform(-20, 20, 3) + draws.normal(0, 0.1, 3)
            builder.see(name, Sighting(pose.t, tuple(place), 0.1, 0.1))
        found += filter(None, builder.step(pose, None)[1:])
    return found


@pytest.mark.parametrize("seed", range(5))
def test_a_submap_survives_the_wire(seed):
    fix = Fix((1.0, 2.0, 3.0), (0.0, 0.0, 0.0, 1.0), 0.5, 0.1)
    for submap in submaps(seed, lambda draws: ["door", "é", SeenRobot("r2", 7, -1e4)][: draws.integers(4)], fix=fix):
        assert repr(formats.unpack_submap(formats.pack_submap(submap))) == repr(submap)


def test_a_crowded_submap_is_cut_early_and_fits_in_a_record():
    for submap in submaps(1, lambda draws: [draws.bytes(16).hex() for _ in range(50)], seconds=600):
        assert len(formats.pack_submap(submap)) < MAX_BODY_BYTES


GOOD = submaps(1, lambda draws: "abcd")[0]


@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=4))
def test_a_damaged_submap_is_refused_or_merged_without_a_crash(at, damage):
    plain = bytearray(zlib.decompress(formats.pack_submap(GOOD), -15))
    plain[at % len(plain) : at % len(plain) + len(damage)] = damage
    body = zlib.compress(plain, wbits=-15)
    try:
        formats.unpack_submap(body)
    except Refused as refusal:
        assert refusal.args[0].startswith("records_")
        return
    result = run_job(msgpack.packb((False, [("r1", 1, [formats.pack_submap(GOOD)]), ("r2", 1, [body])])))
    assert not result or sum(len(group.members) for group in formats.unpack_groups(result)) == 2


def aligned(first, second):
    return align(first, second, np.full(len(first), 0.05), np.ones(len(first)), planar=True)


def test_alignment_needs_a_majority_that_lies_well_apart():
    draws = np.random.default_rng(1)
    first = draws.uniform(-20, 20, (20, 3))
    second = first[:, [1, 0, 2]] * (1, -1, 1) + 7
    second[:8] = draws.uniform(-20, 20, (8, 3))
    assert aligned(first, second).motion[:2, :2] == pytest.approx(np.array([[0, -1], [1, 0]]))
    assert aligned(first[:14], second[:14]) is None
    assert aligned(first[8:] / 200, second[8:] / 200) is None
