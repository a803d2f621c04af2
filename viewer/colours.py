"""The colours that the report and the page share."""

INK, MUTED, FAINT = "#1d2733", "#6b7785", "#c5ccd4"
GOOD, WARNING, BAD = "#1a8a4a", "#d98a00", "#d1342f"
BLUE, PALE_BLUE, GOLD, PURPLE = "#1f6fd0", "#c9def6", "#e8b400", "#8a4fc8"

_AGENTS = ("#1f6fd0", "#ee7a14", "#1a9a55", "#c93a8e", "#7a55d0", "#11a3b5", "#96603c", "#9a9c14", "#e05555", "#4d6a8c")
_GROUPS = ("#3b82c4", "#d6589f", "#36a06a", "#8a66d6", "#b5832e")
_STATUSES = {"tracking": GOOD, "anchor": MUTED, "lost": BAD, "killed": BAD, "silent": BAD}
_STATUSES |= {"radio_only": MUTED} | dict.fromkeys(
    ("refused", "failed", "crashed", "hung", "imu_silent", "radio_silent", "lidar_silent"), BAD
)


def of_agent(index: int) -> str:
    return _AGENTS[index % len(_AGENTS)]


def of_status(status: str, in_trouble: bool = False) -> str:
    """A node in trouble is never green, whatever its filter says."""
    colour = _STATUSES.get(status, WARNING)
    return WARNING if in_trouble and colour != BAD else colour


def of_verdict(verdict: str) -> str:
    return {"passed": GOOD, "done": BLUE, "interrupted": WARNING}.get(verdict.split()[0].rstrip(","), BAD)


def of_group(index: int) -> str:
    """Return the colour of one of the groups into which the network is partitioned."""
    return _GROUPS[index % len(_GROUPS)]


def rgb(colour: str, paled: float = 0.0) -> tuple[int, int, int]:
    """Convert a hex colour to RGB. `paled` is the share of white that is mixed in."""
    red, green, blue = (round(part + paled * (255 - part)) for part in bytes.fromhex(colour[1:]))
    return red, green, blue
