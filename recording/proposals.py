"""Proposes which of a table's columns, or a message's fields, are covey's. Users confirm it by writing it down."""

import re
import statistics
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

from covey.files.headings import name_and_unit
from covey.files.yaml_file import flow_yaml

UNKNOWN = "?"

_RATE = r"(angular|angular velocity|gyro?|gyroscope|omega|w|g|rate) {0}|[wg]{0}|gyro{0}"
_WORDS = {
    "t": r"t|ts|time|times|timestamp|stamp|secs?|seconds|date|datetime|epoch",
    "range": r"(?<!min )(?<!max )(ranges?|dist|dists|distances?|dis)(?! (min|max|err|error|var|std|sigma|id|ids))",
    "peer": r"anchors?|anc|peers?|to|responder|beacon|dest|destination|dst|target|remote|neighbou?r",
    "id": r"robot|tag|from|initiator|source|src|agent|vehicle|drone",
    "valid": r"valid",
    "vx": r"vx|v|speed|linear x|vel x|velocity x|forward|velocity$|vel$",
    "vy": r"vy|linear y|vel y|velocity y",
    "vz": r"vz|linear z|vel z|velocity z",
    "wx": _RATE.format("x") + "|roll rate",
    "wy": _RATE.format("y") + "|pitch rate",
    "wz": _RATE.format("z") + "|^omega$|^w$|yaw ?rate|turn ?rate|angular$|angular velocity$",
    **{f"q{axis}": f"q{axis}|(q|quat|quaternion|orientation|rotation) {axis}" for axis in "xyzw"},
    **{axis: f"p?{axis}$" for axis in "xyz"},
}
_ANY_ID = r"ids?|address|addr|mac|node|name"


def means(heading: str, column: str) -> bool:
    """Tell whether a heading is one of the usual ones for a column."""
    return _has(heading, _WORDS.get(column, column))


def propose(samples: Mapping[str, Sequence[str]], columns: Collection[str]) -> dict[str, str]:
    """Choose a heading for each of `columns` that seems to have one. `samples` are the first values under each."""
    free, chosen = list(samples), dict[str, str]()
    if "range" in columns and (pattern := _numbered_ranges(free)):
        chosen["range"] = pattern
        free = [heading for heading in free if not re.fullmatch(as_regex(pattern), name_and_unit(heading)[0], re.I)]
    for column in (column for column in _WORDS if column in columns and column not in chosen):
        if column != "peer" or "*" not in chosen.get("range", ""):
            fitting = [heading for heading in free if means(heading, column) and _may_be(column, samples[heading])]
            if fitting:
                free.remove(chosen.setdefault(column, fitting[0]))
    # A bare `id` is the peer's if nothing else is. Of a message's, that nearest to the range comes first.
    ids = sorted(
        (one for one in free if _has(one, _ANY_ID) and not _has(one, "frame")), key=lambda one: -one.count(".")
    )
    for column in ("peer", "id"):
        if (
            column in columns
            and column not in chosen
            and ids
            and not (column == "peer" and "*" in chosen.get("range", ""))
        ):
            chosen[column] = ids.pop(0)
    if "t" in chosen and not name_and_unit(chosen["t"])[1] and (unit := _time_unit(samples[chosen["t"]])):
        chosen["t"] += f" ({unit})"
    return {column: chosen[column] for column in columns if column in chosen}


def as_regex(pattern: str) -> str:
    """Return an expression for a heading with a `*`, whose group is what the `*` stands for."""
    before, _, after = name_and_unit(pattern)[0].partition("*")
    return "(.+)".join(re.escape(part).replace(r"\ ", "[ _]") for part in (before, after))


def as_keys(key: str, value: object) -> str:
    """Return a line for covey.yaml, in quotes."""
    return f"'{key}: {flow_yaml(value)}'"


def _has(heading: str, words: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|[\W_]+", " ", name_and_unit(heading)[0]).lower().strip()
    return bool(re.search(rf"(?<!\S)({words})(?!\S)", spaced))


def _numbered_ranges(headings: Sequence[str]) -> str | None:
    """Find columns such as Distance 1, Distance 2, …, or a1, a2, …, and return their heading with a `*`."""
    families = defaultdict(list)
    for heading in headings:
        if match := re.fullmatch(r"(.*?)\d+(\D*)", name_and_unit(heading)[0]):
            families[f"{match[1]}*{match[2]}"].append(heading)
    for pattern, members in families.items():
        if len(members) > 1 and (means(members[0], "range") or _has(members[0], "a|an|anc|anchor|d|r|uwb")):
            return pattern
    return None


def _numbers(cells: Sequence[str]) -> list[float]:
    return [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"-?\d+([.,]\d*)?([eE][-+]?\d+)?", cell)]


def _may_be(column: str, cells: Sequence[str]) -> bool:
    """An id has no fraction, whatever its heading, as in distanceFromTag, and a measurement is a number."""
    numbers = _numbers(cells)
    if column in ("id", "peer"):
        return all(number.is_integer() for number in numbers)
    return column == "t" or bool(numbers) or not any(cells)


def _time_unit(cells: Sequence[str]) -> str:
    """Judge Unix time by its size, and a counter by its usual step, which should be under a second or so."""
    if len(times := sorted({*_numbers(cells)})) < 2:
        return ""
    if times[0] > 1e11:
        return "ms" if times[0] < 1e14 else "us" if times[0] < 1e17 else "ns"
    step = statistics.median(later - earlier for earlier, later in pairwise(times))
    if step < 2 or not all(t.is_integer() for t in times):
        return ""
    return "ms" if step < 2e3 else "us" if step < 2e6 else "ns"
