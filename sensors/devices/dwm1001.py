"""The Qorvo DWM1001 UWB module as a tag, printing `lec` or `les` reports in its PANS shell.

A report has no checksum and no time, so its grammar is held to strictly. Its command is a toggle that tells nothing of
its state, and a bare CR repeats the last command. So CRs go in pairs, and `lec` is sent only if no report has come
since the port or the shell was opened, and then once.
"""

import math
import re
from typing import Any

from covey.sensors.codec import BadFrame, Line, LineCodec, RadioCodec, Reading, remark
from covey.sensors.samples import Ranges, Sample

PROMPT = b"dwm> "
MAX_RANGE = 500.0  # m; far beyond the radio's reach, and short of 0xFFFF cm, which means failure

_METRES = rb"-?\d{1,7}\.\d\d"
_PLACE = rb"(%s),(%s),(%s)" % (_METRES, _METRES, _METRES)
_ESTIMATE = rb"(?P<estimate>(?:(?:%s|-?nan),){3}\d{1,3})" % _METRES
_LEC_ANCHOR = re.compile(rb",AN\d{1,2},([0-9A-F]{4}),%s,(%s)" % (_PLACE, _METRES))
_LES_ANCHOR = re.compile(rb"([0-9A-F]{4})\[%s\]=(%s) ?" % (_PLACE, _METRES))
_LEC = re.compile(rb"DIST,(?P<count>\d{1,2})(?:%s)*(?:,POS,%s)? *$" % (_LEC_ANCHOR.pattern, _ESTIMATE))
_LES = re.compile(rb"(?:%s)+(?:le_us=\d+ est\[%s\])? *$" % (_LES_ANCHOR.pattern, _ESTIMATE))
_LEP = re.compile(rb"POS,(?:\d+,(?P<tag>[0-9A-F]{4}),)?%s(?:,x[0-9A-F]{2})? *" % _ESTIMATE)
_BANNER = re.compile(rb"DWM1001|Copyright")
_NOT_TALK = re.compile(rb"[^ -~\t]|DIST|POS|,AN|\]=|\d\.\d\d,")


class Dwm1001(LineCodec, RadioCodec):
    baud = 115_200
    max_anchors = 4

    def __init__(self) -> None:
        super().__init__()
        self._reports_are_on = False
        self._handshakes = 0

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        """YAML reads the address 1151 as a number, so a number stands for its digits."""
        digits = str(written).upper().removeprefix("0X")
        if not re.fullmatch("[0-9A-F]{1,4}", digits):
            raise ValueError('give the four hex digits of its address, in quotes, as in "0CA8"')
        return digits.zfill(4)

    def parse(self, line: bytes) -> list[Reading]:
        line = line.rpartition(PROMPT)[2]
        if report := _LEC.search(line) or _LES.search(line):
            reading = _ranges(report)
            self._reports_are_on = True
            self.bad_frames += report.start() > 0
            return [reading]
        if position := _LEP.fullmatch(line):
            return [remark(**({"tag": position["tag"].decode()} if position["tag"] else {}), **_estimate(position))]
        if _BANNER.search(line):
            self._reports_are_on = False
        elif _NOT_TALK.search(line):
            raise BadFrame
        return []

    def encode(self, sample: Sample) -> bytes:
        """Encode a `lec` report, as from a tag whose anchors have not been given their positions."""
        assert isinstance(sample, Ranges)
        groups = [
            f",AN{index},{self.peer_id(peer)},0.00,0.00,0.00,{max(distance, 0.0):.2f}"
            for index, (peer, distance) in enumerate(zip(sample.peers, sample.ranges, strict=True))
        ]
        return f"DIST,{len(groups)}{''.join(groups)}\r\n".encode() if groups else b""

    async def start(self, line: Line) -> None:
        self._handshakes += 1
        if self._handshakes == 1 and await line.gives_samples():
            return
        if self._handshakes % 2 == 0:
            line.send(b"\x00")  # a tag that sleeps loses the byte that wakes it
            await line.pause(0.05)
        await line.ask(b"\r\r", PROMPT, within=1.0)
        if not await line.gives_samples() and not self._reports_are_on:
            self._reports_are_on = True
            line.send(b"lec\r")
            await line.gives_samples(within=1.0)


def _ranges(report: re.Match[bytes]) -> Reading:
    anchors = (_LEC_ANCHOR if report.re is _LEC else _LES_ANCHOR).findall(report[0])
    stated = int(report["count"]) if report.re is _LEC else len(anchors)
    if not stated == len(anchors) == len({anchor[0] for anchor in anchors}):
        raise BadFrame  # at high rates a line can repeat a piece of itself
    anchors = [anchor for anchor in anchors if abs(float(anchor[4])) <= MAX_RANGE]
    sample = Ranges(math.nan, [anchor[0].decode() for anchor in anchors], [float(anchor[4]) for anchor in anchors])
    places = [tuple(map(float, anchor[1:4])) for anchor in anchors]
    return Reading(sample, {"anchor_position": places} | _estimate(report))


def _estimate(report: re.Match[bytes]) -> dict[str, Any]:
    """Return the tag's own estimate of its position, if the report has one."""
    if not report["estimate"]:
        return {}
    *position, quality = report["estimate"].split(b",")
    known = b"nan" not in report["estimate"]
    return {"position": tuple(map(float, position)) if known else None, "quality": int(quality)}
