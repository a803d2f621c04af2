"""Packs items of any size into the bodies of datagrams: small ones share a body, and large ones are cut into pieces."""

import struct
from collections.abc import Iterable, Iterator

from covey.bus.datagrams.session import MAX_DATAGRAM, OVERHEAD
from covey.bus.envelope import MAX_BYTES, Refused

SERIAL = struct.Struct("!H")  # opens a body; it counts the datagrams of one stream, so that losses show
_PIECE = struct.Struct("!HHBB")  # length, the item's number, this piece's index, how many pieces the item has

ROOM = MAX_DATAGRAM - OVERHEAD - SERIAL.size
PIECE_BYTES = ROOM - _PIECE.size
MAX_PIECES = MAX_BYTES // PIECE_BYTES + 1
MAX_UNFINISHED = 8  # items of one sender
MAX_COPIES = 4


def copies_for(pieces: int, loss: float) -> int:
    """Return how often to send each piece, so that the whole item is lost no more often than one datagram is.

    the least c with  (1 − lossᶜ)^pieces ≥ 1 − loss
    """
    enough = (copies for copies in range(1, MAX_COPIES) if (1 - loss**copies) ** pieces >= 1 - max(loss, 0.05))
    return next(enough, MAX_COPIES)


class Packer:
    """Numbers the items that one sender cuts."""

    def __init__(self) -> None:
        self._number = 0

    def pack(self, items: Iterable[bytes], loss: float = 0.0) -> list[bytes]:
        """Return the bodies, without their serials. `loss` is the share of datagrams that are expected to be lost."""
        shared: list[bytes] = []
        cut: list[bytes] = []
        for item in items:
            if len(item) > PIECE_BYTES:
                parts = [item[start : start + PIECE_BYTES] for start in range(0, len(item), PIECE_BYTES)]
                self._number = (self._number + 1) % 2**16
                pieces = [
                    _PIECE.pack(len(part), self._number, index, len(parts)) + part for index, part in enumerate(parts)
                ]
                cut += pieces * copies_for(len(pieces), loss)
                continue
            whole = _PIECE.pack(len(item), 0, 0, 1) + item
            if shared and len(shared[-1]) + len(whole) <= ROOM:
                shared[-1] += whole
            else:
                shared.append(whole)
        return shared + cut


class Reassembly:
    """Puts one sender's items together again, from pieces in any order."""

    def __init__(self) -> None:
        self._items: dict[tuple[int, int], dict[int, bytes] | None] = {}
        """By number and count of pieces, the oldest first. One that is finished stays as None, for its copies."""

    def items(self, body: bytes) -> Iterator[bytes]:
        """Yield the items that this body holds or completes."""
        at = 0
        while at < len(body):
            if at + _PIECE.size > len(body):
                raise Refused("datagrams_malformed")
            length, number, index, count = _PIECE.unpack_from(body, at)
            at += _PIECE.size + length
            if not (length and at <= len(body) and index < count <= MAX_PIECES):
                raise Refused("datagrams_malformed")
            piece = body[at - length : at]
            if item := piece if count == 1 else self._add(number, index, count, piece):
                yield item

    def _add(self, number: int, index: int, count: int, piece: bytes) -> bytes | None:
        pieces = self._items.setdefault((number, count), {})
        if len(self._items) > MAX_UNFINISHED:
            del self._items[next(iter(self._items))]
        if pieces is None:
            return None
        pieces[index] = piece
        if len(pieces) < count:
            return None
        self._items[number, count] = None
        return b"".join(pieces[index] for index in range(count))
