"""Checks whether the anchors' layout can fix a position."""

from collections.abc import Sequence

import numpy as np

from covey.files.places import Point
from covey.fusion.filter.ambiguity.geometry import stated_side

FLAT = 0.05  # the anchors' least spread over their greatest, under which a position and its mirror image range alike


def layout_faults(places: Sequence[Point], planar: bool, side: str | None = None) -> list[str]:
    """List what is wrong with the anchors' layout, each with a suggested fix after a semicolon."""
    anchors = np.array(places)
    if not places:
        return ["there are no anchors, so poses drift; give some nodes a position, or use mapping"]
    axes = 2 if planar else 3
    if stated_side(anchors, planar, side):
        return []
    advice = "say `side: below` or `side: above` if they are level, or " if not planar and not side else ""
    if len(anchors) <= axes:
        fix = f"{advice if len(anchors) == axes else ''}add more"
        return [f"a position is ambiguous with fewer than {axes + 1} anchors, and there are {len(anchors)}; {fix}"]
    spread = np.linalg.svd(anchors[:, :axes] - anchors[:, :axes].mean(axis=0), compute_uv=False)
    if spread[1] <= FLAT * spread[0]:
        return ["the anchors stand in one line, so its sides cannot be told apart; move one well off that line"]
    if spread[-1] <= FLAT * spread[0]:
        return [
            "the anchors lie in one plane, so its sides cannot be told apart; "
            f"{advice}put some higher than others, or use motion: planar for ground robots"
        ]
    if side:
        return ["`side` has no effect, for it needs motion: free and anchors in one level plane; leave it out"]
    return []
