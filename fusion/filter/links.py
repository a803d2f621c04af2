"""What each link's residuals have been saying of late, and so whether the node is lost.

Wild ranges disagree with the estimate, and with each other. When the estimate itself is wrong, they disagree with it
but agree with each other. Only the second kind moves a link's *drift*, a running mean of its residuals.
"""

import math

import numpy as np

from covey.fusion.filter.state import MAX_LINKS, PACE
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.compiled import kernel

MAX_PULL = 3.0  # standard deviations
CONTRADICTS = 2.2  # standard deviations of drift; white noise gives a third of one
RECENT = 5.0  # s
LONE_WITNESS = 10.0  # s

# Where there are two numbers, they are for ranges and for bearings.
_LINK = np.dtype(
    [("used", "f8"), ("residual", "f8", 2), ("drift", "f8", 2), ("miss", "f8", 2), ("fixed", "?")], align=True
)


def new_links() -> Records:
    links = np.zeros(MAX_LINKS, _LINK)
    links["used"] = -np.inf
    return links


@kernel
def note(links: Records, measured: Records, seen: Records, now: float, since_range: float) -> float:
    """Returns by how many metres the estimate seems wrong, if most anchors or half of all peers say so; else zero.

    One peer alone may be mistaken for another, or lost itself. It is believed only when no range has fitted for long.
    """
    doubted = False
    for row in measured:
        sighting, kind = seen[row.sighting], int(row.is_bearing)
        link, sigma = links[sighting.link], math.sqrt(row.expected)
        if now - link.used > RECENT:
            link.drift[0] = link.drift[1] = 0.0
        if abs(row.residual - link.residual[kind]) < 3 * sigma + 0.2 * abs(row.residual):
            link.drift[kind] += PACE * (min(max(row.residual / sigma, -MAX_PULL), MAX_PULL) - link.drift[kind])
            link.miss[kind] = abs(row.residual) * (row.reach if kind else 1.0)
        link.used, link.fixed, link.residual[kind] = now, sighting.fixed, row.residual
        doubted = doubted or abs(link.drift[kind]) > CONTRADICTS
    if not doubted:
        return 0.0

    of_peers = of_anchors = against = 0
    miss = 0.0
    for link in links:
        if now - link.used < RECENT:
            vote = -1
            for kind in range(2):
                if abs(link.drift[kind]) > CONTRADICTS:
                    vote, miss = 1, max(miss, link.miss[kind])
            of_peers, of_anchors = of_peers + vote, of_anchors + vote * link.fixed
            against += vote > 0
    return miss if (of_peers >= 0 or of_anchors > 0) and (against > 1 or since_range > LONE_WITNESS) else 0.0
