"""Follows each link's innovations, and so notices when the node is lost.

Outliers disagree with the estimate, and with each other. When the estimate itself is wrong, a link's measurements
disagree with it but agree with each other. Only the second kind moves the link's *bias*, which is a running mean of its
normalised innovations:

    bias ← bias + 0.2 (clip(r / √S, ±3) − bias)
"""

import math

import numpy as np

from covey.fusion.filter.linear import SET_ASIDE
from covey.fusion.filter.state import BIAS_SMOOTHING, MAX_LINKS
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.compiled import kernel

MAX_CHANNELS = 8  # of all measurement models together
OWN_SENSORS = MAX_LINKS  # the link that stands for measurements with no peer
MAX_RESIDUAL_SIGMAS = 3.0
CONTRADICTION_SIGMAS = 2.2  # of a bias; white noise gives it a standard deviation of a third
RECENT = 5.0  # s
LONE_PEER_AFTER = 10.0  # s with no fix

_LINK = np.dtype(
    [
        ("used", "f8"),  # when it last had a measurement
        ("residual", "f8", MAX_CHANNELS),  # the last one
        ("bias", "f8", MAX_CHANNELS),
        ("miss", "f8", MAX_CHANNELS),  # the last residual that moved the bias, m
        ("excused", "?"),  # whether its model blames the link itself, as on an NLOS path
        ("fixed", "?"),  # whether it leads to an anchor
    ],
    align=True,
)


class InnovationMonitor:
    """Keeps a bias for each channel of each link, and lets the links vote on whether the estimate is wrong."""

    def __init__(self) -> None:
        self.links: Records = np.zeros(MAX_LINKS + 1, _LINK)
        self.links["used"] = -np.inf

    def update(self, rows: Records, ranges: Records, now: float, since_fix: float) -> float:
        """Return by how many metres the estimate seems wrong, if most anchors or half of all peers say so; else zero.

        One peer alone may be mistaken for another, or be lost itself. It is believed only after long with no fix.
        The node's own sensors have a bias too, but no vote. Nor has a link that is set aside, until then.
        """
        return _update(self.links, rows, ranges, now, since_fix)

    def reset(self) -> None:
        self.links["bias"] = 0


@kernel
def _update(links: Records, rows: Records, ranges: Records, now: float, since_fix: float) -> float:
    suspect = False
    for row in rows:
        link, channel = links[ranges[row.source].link if row.has_peer else OWN_SENSORS], row.channel
        # Being lost costs dearly, so a noise that was learnt to be less than stated does not make it likelier.
        spared = max(ranges[row.source].sigma ** 2 - row.noise, 0.0) if row.is_distance and row.has_peer else 0.0
        sigma = math.sqrt(row.innovation_variance + spared)
        if now - link.used > RECENT:
            link.bias[:] = 0.0
        if row.suspicion > SET_ASIDE and since_fix < LONE_PEER_AFTER:
            link.bias[channel] = 0.0
        elif abs(row.residual - link.residual[channel]) < 3 * sigma + 0.2 * abs(row.residual):
            normalised = min(max(row.residual / sigma, -MAX_RESIDUAL_SIGMAS), MAX_RESIDUAL_SIGMAS)
            link.bias[channel] += BIAS_SMOOTHING * (normalised - link.bias[channel])
            link.miss[channel] = abs(row.residual) * row.metres
        link.used, link.residual[channel] = now, row.residual
        if row.has_peer:
            link.fixed = ranges[row.source].fixed
            if row.is_distance:
                link.excused = row.suspicion > SET_ASIDE
            suspect = suspect or abs(link.bias[channel]) > CONTRADICTION_SIGMAS
    if not suspect:
        return 0.0

    of_peers = of_anchors = against = 0
    miss = 0.0
    for link in links[:OWN_SENSORS]:
        if now - link.used < RECENT and (not link.excused or since_fix > LONE_PEER_AFTER):
            vote = -1
            for channel in range(MAX_CHANNELS):
                if abs(link.bias[channel]) > CONTRADICTION_SIGMAS:
                    vote, miss = 1, max(miss, link.miss[channel])
            of_peers, of_anchors = of_peers + vote, of_anchors + vote * link.fixed
            against += vote > 0
    return miss if (of_peers >= 0 or of_anchors > 0) and (against > 1 or since_fix > LONE_PEER_AFTER) else 0.0
