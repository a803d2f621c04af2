"""Each `filter.method`, by name."""

import math
from typing import Protocol

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.dpf import Dpf
from covey.fusion.filter.flip_ambiguity import FlipHypotheses, flat_plane
from covey.fusion.filter.published import PublishedDpf
from covey.fusion.filter.range_only import RangeOnly
from covey.fusion.filter.state import Estimate, Motion, Setup
from covey.fusion.kernels.arrays import Array, Records

NEAR_ANCHORS = 16


class Method(Protocol):
    def step(self, motion: Motion, ranges: Records) -> Estimate: ...

    def calibration(self) -> dict[str, float]: ...

    def clouds(self) -> list[Cloud]: ...

    def errors(self) -> Array: ...


def make_filter(method: str, setup: Setup, random: np.random.Generator) -> Method:
    """`dead_reckoning` is `dpf`, to which the agent gives no ranges."""
    if method in ("published", "published_no_mapping"):
        return PublishedDpf(setup, random, mapping=method == "published")
    ours = RangeOnly(setup, random) if method == "range_only" else Dpf(setup, random)
    plane = flat_plane(_anchors_around(setup), setup.planar)
    return ours if plane is None else FlipHypotheses(ours, plane)


def _anchors_around(setup: Setup) -> Array:
    """All the anchors of a wide field look flat together, however their heights differ. The near ones count."""
    if len(setup.anchors) <= NEAR_ANCHORS or math.isinf(setup.prior.position_sigma):
        return setup.anchors
    distances = np.linalg.norm(setup.anchors - setup.prior.position, axis=1)
    return np.take(setup.anchors, np.argsort(distances)[:NEAR_ANCHORS], axis=0)
