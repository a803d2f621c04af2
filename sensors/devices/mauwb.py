"""Makerfabs' MaUWB modules, which print a line of `AT+RANGE` for each round of a tag with up to eight anchors.

A line has no checksum. Anchors print the lines of every tag, so a line counts only if it is of this radio's own tag.
"""

import math
import re

from covey.sensors.codec import BadFrame, HandshakeError, Line, LineCodec, RadioCodec, Reading, numbered, remark
from covey.sensors.samples import Ranges, Sample, powers_if_any

SLOTS = 8
MAX_ID = 2**16 - 1
MAX_RANGE = 650.0  # m; beyond the radio's reach, and short of 0xFFFF cm
REPORTS_ON = b"AT+SETRPT=1\r\n"

_WHOLE, _DECIBELS = rb"-?\d{1,7}", rb"-?\d{1,3}\.\d\d"
_REPORT = re.compile(
    rb"AT\+RANGE=tid:(?P<tag>\d{1,5}),(?:timer\w*:\d+,)*mask:(?P<mask>[0-9A-Fa-f]{2}),seq:\d{1,5}"
    rb",range:\((?P<ranges>%s(?:,%s){0,7})\)(?:,rssi:\((?P<powers>%s(?:,%s){0,7})\))?"
    rb"(?:,ancid:\((?P<anchors>%s(?:,%s){0,7})\))? *$" % (_WHOLE, _WHOLE, _DECIBELS, _DECIBELS, _WHOLE, _WHOLE)
)


class MaUwb(LineCodec, RadioCodec):
    """Gives a tag its ranges to the anchors, and an anchor its own ranges to the tags."""

    baud = 115_200
    max_anchors = SLOTS
    _other_tag: int | None = None

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        """Tags and anchors are numbered apart, and a bare number is an anchor's."""
        role, _, number = str(written).rpartition(":")
        if role not in ("", "anchor", "tag"):
            raise ValueError("give an anchor's number, or a tag's, as in tag:0")
        return ("tag:" if role == "tag" else "") + numbered(number, MAX_ID)

    def parse(self, line: bytes) -> list[Reading]:
        if not (report := _REPORT.search(line)):
            if b"AT+RANGE" in line or b"range:(" in line:
                raise BadFrame
            return []
        tag, found = int(report["tag"]), _valid_slots(report)
        if self.setup.is_anchor:
            found = {f"tag:{tag}": found[self.setup.id]} if self.setup.id in found else {}
        elif self._own_tag not in (None, tag):
            self._other_tag = tag
            return [remark(ignored=f"tag:{tag}")]
        ranges, powers = ([pair[column] for pair in found.values()] for column in (0, 1))
        return [Reading(Ranges(math.nan, list(found), ranges, powers=powers_if_any(powers)), {"id": f"tag:{tag}"})]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Ranges)
        anchors, centimetres = sample.peers[:SLOTS], [round(100 * distance) for distance in sample.ranges[:SLOTS]]
        spare = SLOTS - len(anchors)
        ranges, ids = (",".join(map(str, row)) for row in ([*centimetres, *[0] * spare], [*anchors, *[-1] * spare]))
        head = f"AT+RANGE=tid:{self._own_tag or 0},mask:{2 ** len(anchors) - 1:02X},seq:0"
        return f"{head},range:({ranges}),ancid:({ids})\r\n".encode()

    async def start(self, line: Line) -> None:
        """Nothing is saved, so the module has its own settings again when it is next switched on."""
        if await line.gives_samples():
            return
        line.send(REPORTS_ON)
        if not await line.gives_samples(within=1.0) and self._other_tag is not None:
            raise HandshakeError(f"it reports the ranges of tag:{self._other_tag}, but its id is {self.setup.id}")

    @property
    def _own_tag(self) -> int | None:
        return None if self.setup.id is None else int(self.setup.id.removeprefix("tag:"))


def _valid_slots(report: re.Match[bytes]) -> dict[str, tuple[float, float]]:
    """Return the range and the power for each anchor whose bit is in the mask. The other slots are padding."""
    mask, centimetres = int(report["mask"], 16), [*map(int, report["ranges"].split(b","))]
    anchors = [*map(int, report["anchors"].split(b","))] if report["anchors"] else range(len(centimetres))
    powers = [*map(float, report["powers"].split(b","))] if report["powers"] else [0.0] * len(centimetres)
    if not len(centimetres) == len(anchors) == len(powers) >= mask.bit_length():
        raise BadFrame
    valid = [slot for slot in range(SLOTS) if mask >> slot & 1]
    if len({anchors[slot] for slot in valid if 0 <= anchors[slot] <= MAX_ID}) < len(valid):
        raise BadFrame
    return {
        str(anchors[slot]): (centimetres[slot] / 100, powers[slot] or math.nan)
        for slot in valid
        if abs(centimetres[slot]) <= 100 * MAX_RANGE
    }
