"""Says why a pose is ambiguous, and what would settle it."""

from covey.agents.neighbours import Neighbours
from covey.fusion.filter.ambiguity.geometry import Kind
from covey.fusion.filter.ambiguity.monitor import Ambiguity

MAX_NAMES = 6


def advice(ambiguity: Ambiguity, neighbours: Neighbours, planar: bool) -> str:
    """Return the cause, a semicolon, and the fix."""
    names = [name for name, link in neighbours.links.items() if link in ambiguity.links]
    listed = ", ".join(names[:MAX_NAMES]) + (f" and {len(names) - MAX_NAMES} more" if len(names) > MAX_NAMES else "")
    heard = f"of the anchors and the robots that are fixed, only {listed} {'is' if len(names) == 1 else 'are'} heard"
    if ambiguity.kind is Kind.UNANCHORED or not names:
        return "nothing that is heard ties them closely to the anchors; bring anchors into reach, or state the start"
    if ambiguity.kind is Kind.SEVERAL:
        return f"the ranges to {listed} agree on no one place; check those anchors' places, and for blocked paths"
    if ambiguity.kind is not Kind.FLIP:
        fits = "the track can be turned about" if ambiguity.kind is Kind.ROTATION else "any place fits on a ring about"
        about = "it" if len(names) == 1 else "them"
        return f"{heard}, and {fits} {about}; bring more anchors into reach, or state the start and the heading"
    if planar:
        return f"{heard}, and the mirror image in their line fits too; add an anchor off that line, or state the start"
    return (
        f"{heard}, and the mirror image in their plane fits too; "
        "say `side: below` or `side: above` if all the anchors are level, or add one off that plane"
    )
