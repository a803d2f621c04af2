"""The Qorvo DWM3001CDK with its CLI firmware, which prints a record for each round of a FiRa session.

A record has no checksum and no time, and spans lines. So it is found by its braces, and its grammar is strict.
"""

import math
import re
from collections.abc import Sequence

from covey.sensors.codec import BadFrame, HandshakeError, Line, RadioCodec, Reading, remark
from covey.sensors.samples import Ranges, Sample, powers_if_any

MAX_RESPONDERS = 8
MAX_RECORD = 3000  # bytes
MAX_RANGE = 500.0  # m; far beyond the radio's reach, and short of 0xFFFF cm
STOP = b"STOP\r\n"

_START = re.compile(rb'SESSION_INFO_NTF: ?\{|\{"Block":')
_END = re.compile(rb"\]\s*\}|n_measurements=0\s*\}")
_ENTRY = re.compile(
    rb'\[mac_address=(?P<peer>0x[0-9A-Fa-f]{4}), status="(?P<status>\w+)"(?:, distance\[cm\]=(?P<cm>-?\d{1,6}))?'
    rb"(?P<rest>(?:,\s+\w+(?:\[\w+\])?=-?[\w.]+)*)\]"
)
_RECORD = re.compile(rb"SESSION_INFO_NTF: ?\{(?:\w+=\d+, )*n_measurements=(?P<count>\d\d?)(?P<entries>.*)\}", re.DOTALL)
_POWER = re.compile(rb"RSSI\[dBm\]=(-\d{1,3}(?:\.\d{1,3})?)(?:,|$)")
_OLD_ENTRY = re.compile(
    rb'\{"Addr":"(?P<peer>0x[0-9A-Fa-f]{4})","Status":"(?P<status>\w+)"(?:,"D_cm":(?P<cm>-?\d{1,6}))?'
    rb'(?P<rest>(?:,"\w+":"?-?[\w.]+"?)*)\}'
)
_OLD_RECORD = re.compile(rb'\{"Block":\d+, ?"results":\[(?P<entries>.*)\]\}', re.DOTALL)


class Dwm3001(RadioCodec):
    """Reads both the `SESSION_INFO_NTF` records and the JSON of older firmware, and starts a session if need be."""

    baud = 115_200
    max_anchors = MAX_RESPONDERS

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        """Its commands take addresses in decimal, and its records give them in hex."""
        text = str(written).lower()
        if re.fullmatch(r"0x[0-9a-f]{1,4}", text) or (re.fullmatch(r"0|[1-9][0-9]{0,4}", text) and int(text) < 2**16):
            return f"0x{int(text, 0):04X}"
        raise ValueError("give its address as -ADDR does, as in 11, or in hex, as in 0x000B")

    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        buffer, readings = self._buffer, list[Reading]()
        buffer += data
        while start := _START.search(buffer):
            del buffer[: start.start()]
            following = _START.search(buffer, 1, MAX_RECORD)
            end = _END.search(buffer, 0, following.start() if following else MAX_RECORD)
            if not (end or following or final or len(buffer) >= MAX_RECORD):
                return readings
            try:
                readings += self._parse(bytes(buffer[: end.end()]) if end else b"")
            except BadFrame:
                self.bad_frames += 1
            del buffer[: end.end() if end else 1]
        del buffer[: -len(b"SESSION_INFO_NTF: ")]
        return readings

    def _parse(self, text: bytes) -> list[Reading]:
        if not (record := _RECORD.fullmatch(text) or _OLD_RECORD.fullmatch(text)):
            raise BadFrame
        grammar = _ENTRY if record.re is _RECORD else _OLD_ENTRY
        entries = list(grammar.finditer(record["entries"]))
        stated = int(record["count"]) if record.re is _RECORD else len(entries)
        peers = [self.peer_id(entry["peer"].decode()) for entry in entries]
        if grammar.sub(b"", record["entries"]).strip(b",; \r\n") or not stated == len(peers) == len(set(peers)):
            raise BadFrame
        found, failed = {}, {}
        for peer, entry in zip(peers, entries, strict=True):
            if entry["status"] not in (b"SUCCESS", b"Ok"):
                failed[peer] = entry["status"].decode()
            elif entry["cm"] is None:
                raise BadFrame
            elif abs(distance := int(entry["cm"]) / 100) <= MAX_RANGE:
                power = _POWER.search(entry["rest"])
                found[peer] = distance, float(power[1]) if power else math.nan
        ranges, powers = ([pair[column] for pair in found.values()] for column in (0, 1))
        sample = Ranges(math.nan, list(found), ranges, powers=powers_if_any(powers))
        return [Reading(sample, {}), *([remark(failed=failed)] if failed else [])]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Ranges)
        entries = [
            f'\r\n [mac_address={self.peer_id(peer)}, status="SUCCESS", distance[cm]={round(100 * distance)}]'
            for peer, distance in zip(sample.peers, sample.ranges, strict=True)
        ]
        head = "SESSION_INFO_NTF: {session_handle=1, sequence_number=0, block_index=0, n_measurements="
        return f"{head}{len(entries)}{';'.join(entries)}}}\r\n".encode()

    async def start(self, line: Line) -> None:
        """Nothing is saved, for that has locked boards up. Only a session that was started here is ended."""
        if await line.gives_samples(within=0.45):  # two rounds at its usual rate
            return
        own, peers = self.setup.id, [int(peer, 0) for peer in self.setup.peers[:MAX_RESPONDERS]]
        if own is None or not peers:
            raise HandshakeError("it runs no session, and starting one takes its own id and its peers'")
        role, others = ("RESPF", peers[0]) if self.setup.is_anchor else ("INITF", f"[{','.join(map(str, peers))}]")
        line.send(b"\r\n" + STOP)
        await line.pause(0.1)
        self.farewell = STOP
        line.send(f"{role} -MULTI -ADDR={int(own, 0)} -PADDR={others}\r\n".encode())
        if not await line.gives_samples(within=1.0):
            raise HandshakeError(f"it gives no ranges after {role}; it needs the CLI firmware, and its J20 port")
