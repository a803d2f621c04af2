"""Checks the origin's signature on each record before the node gets it, and so before it is recorded.

A link proves who sent a message, but a relayed record was written by someone else. Doing this outside the node keeps
keys out of it, and a replay then sees just what the node saw.
"""

from collections import Counter
from collections.abc import Callable

from covey.agents.topics import Kind
from covey.bus import records_message
from covey.bus.envelope import Refused, seal, unseal
from covey.bus.identity import Verifier
from covey.bus.records_message import Delta, signed_part

PURPOSE = "record"
PATIENCE = 10.0  # s for which a refused delta is left to be sent again, by another relay or after a certificate
MAX_REFUSING = 1024


class RecordGuard:
    """Screens messages with a verifier, and calls `ask_who` with the name of an origin that it does not know."""

    def __init__(self, verifier: Verifier, ask_who: Callable[[float, str], None], counters: Counter[str]) -> None:
        self._verifier, self._ask_who, self._counters = verifier, ask_who, counters
        self._refusing: dict[tuple[str, str], tuple[float, float]] = {}
        """For each link and origin, when a run of refusals began, and the time of the last."""

    def screen(self, now: float, link: str, data: bytes) -> bytes:
        """Return the message without the records that fail. What is malformed is left for the node to count."""
        try:
            envelope = unseal(data)
            if envelope.kind != Kind.RECORDS:
                return data
            message = records_message.unpack(envelope.payload)
        except Refused:
            return data
        deltas = tuple(filter(None, (self._checked(now, link, delta) for delta in message.deltas)))
        if deltas == message.deltas:
            return data
        return seal(envelope._replace(payload=records_message.pack(message._replace(deltas=deltas))))

    def _checked(self, now: float, link: str, delta: Delta) -> Delta | None:
        signatures = delta.signatures or (b"",) * len(delta.records)
        faults = [self._fault(link, delta, *signed) for signed in zip(delta.records, signatures, strict=True)]
        if not any(faults):
            return delta
        self._counters.update(filter(None, faults))
        if "records_unknown_key" in faults:
            self._ask_who(now, delta.source)
        began, last = self._refusing.pop((link, delta.source), (now, now))
        self._refusing[link, delta.source] = (began := began if now - last < PATIENCE / 2 else now), now
        if len(self._refusing) > MAX_REFUSING:
            del self._refusing[next(iter(self._refusing))]
        if now - began < PATIENCE:
            return None
        # Its versions now count as held, or the relay would send them for ever.
        good = [number for number, fault in enumerate(faults) if not fault]
        return delta._replace(
            records=tuple(delta.records[at] for at in good), signatures=tuple(signatures[at] for at in good)
        )

    def _fault(self, link: str, delta: Delta, record: tuple[int, bytes, int, bytes], signature: bytes) -> str | None:
        step, key, _, body = record
        if delta.source not in self._verifier.certificates:
            return "records_unknown_key"
        if not signature:  # the first release signs nothing, and drops the signatures of what it relays
            may_be_old = any(one.is_migrated for one in self._verifier.certificates.values())
            return None if link == delta.source or may_be_old else "records_unsigned"
        signed = signed_part(delta[:2], key, delta.after + step, body)
        return None if self._verifier.is_signed_by(delta.source, PURPOSE, signed, signature) else "records_forged"
