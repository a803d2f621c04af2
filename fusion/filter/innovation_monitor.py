"""What each link's residuals have been saying of late, and so whether the node is lost.

Wild ranges disagree with the estimate, and with each other. When the estimate itself is wrong, they disagree with it
but agree with each other. Only the second kind moves a link's *drift*, a running mean of its residuals.
"""

import math

import numpy as np

from covey.fusion.filter.state import BIAS_SMOOTHING, MAX_LINKS
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.compiled import kernel

MAX_RESIDUAL_SIGMAS = 3.0  # standard deviations
CONTRADICTION_SIGMAS = 2.2  # standard deviations of drift; white noise gives a third of one
RECENT = 5.0  # s
LONE_PEER_AFTER = 10.0  # s

# Where there are two numbers, they are for ranges and for bearings.
_LINK = np.dtype(
    [("used", "f8"), ("residual", "f8", 2), ("bias", "f8", 2), ("miss", "f8", 2), ("fixed", "?")], align=True
)


def new_links() -> Records:
    links = np.zeros(MAX_LINKS, _LINK)
    links["used"] = -np.inf
    return links


@kernel
def monitor(links: Records, rows: Records, ranges: Records, now: float, since_range: float) -> float:
    """Returns by how many metres the estimate seems wrong, if most anchors or half of all peers say so; else zero.

    One peer alone may be mistaken for another, or lost itself. It is believed only when no range has fitted for long.
    """
    suspect = False
    for row in rows:
        measurement, kind = ranges[row.source], int(row.is_bearing)
        link, sigma = links[measurement.link], math.sqrt(row.innovation_variance)
        if now - link.used > RECENT:
            link.bias[0] = link.bias[1] = 0.0
        if abs(row.residual - link.residual[kind]) < 3 * sigma + 0.2 * abs(row.residual):
            link.bias[kind] += BIAS_SMOOTHING * (
                min(max(row.residual / sigma, -MAX_RESIDUAL_SIGMAS), MAX_RESIDUAL_SIGMAS) - link.bias[kind]
            )
            link.miss[kind] = abs(row.residual) * (row.reach if kind else 1.0)
        link.used, link.fixed, link.residual[kind] = now, measurement.fixed, row.residual
        suspect = suspect or abs(link.bias[kind]) > CONTRADICTION_SIGMAS
    if not suspect:
        return 0.0

    of_peers = of_anchors = against = 0
    miss = 0.0
    for link in links:
        if now - link.used < RECENT:
            vote = -1
            for kind in range(2):
                if abs(link.bias[kind]) > CONTRADICTION_SIGMAS:
                    vote, miss = 1, max(miss, link.miss[kind])
            of_peers, of_anchors = of_peers + vote, of_anchors + vote * link.fixed
            against += vote > 0
    return miss if (of_peers >= 0 or of_anchors > 0) and (against > 1 or since_range > LONE_PEER_AFTER) else 0.0
