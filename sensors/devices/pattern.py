"""Any radio that prints its ranges as text, read by a pattern such as `from: {peer} Range: {range} m`.

A pattern is a template and not a regular expression, so that an emulation can print the same lines.
"""

import functools
import math
import re
import string
from typing import NamedTuple

from covey.sensors.codec import BadFrame, LineCodec, RadioCodec, Reading
from covey.sensors.samples import Ranges, Sample, powers_if_any

ARDUINO = "from: {peer} Range: {range} m RX power: {power} dBm"
MIN_RANGE, MAX_RANGE = -1.0, 1000.0  # m; sketches print values far outside these when an exchange fails
MAX_PATTERN = 400
USUAL_SIGMA = 0.1  # m, that an emulation prints

_LENGTHS = {"": 1.0, "m": 1.0, "cm": 100.0, "mm": 1000.0}
_PER_UNIT = {
    "range": _LENGTHS,
    "sigma": _LENGTHS,
    "t": {"": 1.0, "s": 1.0, "ms": 1e3, "us": 1e6},
    **{name: {"": 1.0} for name in ("peer", "power", "first_path", "")},
}
_ID = r"[\w:.-]"
_NUMBER = r"[-+]?(?:\d{1,20}(?:\.\d{1,20})?(?:e[-+]?\d{1,2})?|nan|inf|ovf)(?!\.?\d)"  # Arduino prints the last three
_FIELD = re.compile(rf"(\w*)(?:\[({_ID}{{1,40}})\])?", re.ASCII)


class _Field(NamedTuple):
    before: str
    """The fixed text that leads up to it."""
    name: str
    peer: str | None
    """Set where the field's place in the line says whose it is."""
    per_unit: float


class LinePattern:
    """A user's pattern, checked and made into a regular expression. Raises ValueError with a cause and a fix."""

    def __init__(self, text: str) -> None:
        self.fields, self.tail = _fields_of(text)
        named = [(field.name, field.peer) for field in self.fields if field.name]
        self.peers = [peer for name, peer in named if name == "range"]
        if not self.peers or (None in self.peers) != (("peer", None) in named):
            raise ValueError("names no peer with its range", "use {peer} and {range}, or a {range[ID]} for each peer")
        if len(set(named)) < len(named):
            raise ValueError("has a field twice", "give it once; a pattern is found as often as a line has it")
        for name, peer in named:
            if peer is not None if name in ("peer", "t") else peer not in self.peers:
                raise ValueError(f"has a {{{name}}} that belongs to no range", "give it the same [ID] as its range")
        parts, following = [], [*(field.before for field in self.fields[1:]), self.tail]
        for field, after in zip(self.fields, following, strict=True):
            stop = f"(?!{re.escape(after[0])})" if after and not after[0].isalnum() else ""
            word = f"(?:{stop}{_ID if field.name else '[!-~]'}){{1,40}}"
            parts += [_fixed(field.before), f"({word if field.name in ('peer', '') else _NUMBER})"]
        # A field at either end must be a whole word, or half of one could pass for it.
        start, end = "" if self.fields[0].before else r"(?<![\w.-])", _fixed(self.tail) or r"(?![\w.])"
        self.expression = re.compile(start + "".join(parts) + end, re.ASCII)


@functools.lru_cache(maxsize=64)
def line_pattern(text: str) -> LinePattern:
    return LinePattern(text)


class Pattern(LineCodec, RadioCodec):
    """Finds its pattern as often as a line has it, and makes one sample of the line. Other lines are passed over."""

    baud = 115_200
    other_bauds = (9600, 57_600, 230_400, 460_800, 921_600)

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        if not re.fullmatch(f"{_ID}{{1,40}}", str(written), re.ASCII):
            raise ValueError("give it as the radio prints it, in letters and digits")
        return str(written)

    def parse(self, line: bytes) -> list[Reading]:
        pattern, t, found = self._pattern, math.nan, list[tuple[str, dict[str, float]]]()
        for match in pattern.expression.finditer(line.decode("latin-1")):
            values, own = {peer: dict[str, float]() for peer in pattern.peers}, ""
            for field, text in zip(pattern.fields, match.groups(), strict=True):
                if field.name == "peer":
                    own = text
                elif field.name == "t":
                    t = _number(text) / field.per_unit
                elif field.name:
                    values[field.peer][field.name] = _number(text) / field.per_unit
            found += [(peer or own, row) for peer, row in values.items()]
        # A column that is always there holds zero for a peer that was not heard.
        valid = [(peer, row) for peer, row in found if MIN_RANGE <= row["range"] <= MAX_RANGE]
        valid = [(peer, row) for peer, row in valid if row["range"] or peer not in pattern.peers]
        if not valid:
            if found and None in pattern.peers:
                raise BadFrame
            return []
        ranges, sigmas, powers, first_paths = (
            [row.get(name, math.nan) for _, row in valid] for name in ("range", "sigma", "power", "first_path")
        )
        sigmas = [sigma if sigma > 0 else math.nan for sigma in sigmas]
        stated = sigmas if any(map(math.isfinite, sigmas)) else None
        peers = [peer for peer, _ in valid]
        return [Reading(Ranges(t, peers, ranges, stated, None, powers_if_any(powers), powers_if_any(first_paths)), {})]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Ranges)
        pattern, ranges = self._pattern, dict(zip(sample.peers, sample.ranges, strict=True))

        def printed(field: _Field, own: str) -> str:
            values = {"range": ranges.get(field.peer or own, 0.0), "t": sample.t, "sigma": USUAL_SIGMA}
            if field.name in values:
                return f"{values[field.name] * field.per_unit:.3f}"
            return own if field.name == "peer" else "0"

        lines = [
            "".join(field.before + printed(field, own) for field in pattern.fields) + pattern.tail
            for own in (ranges if None in pattern.peers else [""])
        ]
        return "".join(f"{line}\r\n" for line in lines).encode()

    @property
    def _pattern(self) -> LinePattern:
        return line_pattern(self.setup.pattern or ARDUINO)


def _fields_of(text: str) -> tuple[list[_Field], str]:
    """Return the fields, and the fixed text after the last."""
    if len(text) > MAX_PATTERN or not (text.isascii() and text.replace("\t", " ").isprintable()):
        raise ValueError(f"is not one line of at most {MAX_PATTERN} ASCII characters", "give the part with the ranges")
    try:
        pieces = list(string.Formatter().parse(text.strip()))
    except ValueError:
        raise ValueError("has a brace that belongs to no field", "write the line's own braces twice: {{ }}") from None
    fields, before = list[_Field](), ""
    for fixed, written, unit, conversion in pieces:
        before += fixed
        if written is None:
            continue
        if conversion or not (field := _FIELD.fullmatch(written)) or field[1] not in _PER_UNIT:
            known = ", ".join(f"{{{name}}}" for name in _PER_UNIT)
            raise ValueError(f"has no field {{{written}}}", f"use {known}, and write the line's own braces twice")
        if (unit or "") not in (units := _PER_UNIT[field[1]]):
            fix = f"use {', '.join(filter(None, units))}" if len(units) > 1 else "leave it out"
            raise ValueError(f"has the unit '{unit}' for {{{written}}}", fix)
        if fields and not before:
            raise ValueError("has two fields with nothing between them", "add the text that parts them")
        fields.append(_Field(before, field[1], field[2], units[unit or ""]))
        before = ""
    return fields, before


def _fixed(text: str) -> str:
    """Any run of blanks stands for any other."""
    return r"[ \t]+".join(map(re.escape, re.split(r"[ \t]+", text)))


def _number(text: str) -> float:
    return math.nan if text.lstrip("+-") in ("inf", "ovf") else float(text)
