"""A node's part in the control traffic: it takes orders, passes frames on, and answers polls. It needs no Node.

Every order is passed on at once. Stops and revocations are also *gossiped*, for whoever was out of reach. A resume is
not: a robot must never set off because it has come back into reach.
"""

import math
import secrets
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple

from covey.bus.envelope import Refused
from covey.bus.identity import Trust
from covey.runtime.operator import health as health_parts
from covey.runtime.operator.flood import Flood
from covey.runtime.operator.health import Health, shortened
from covey.runtime.operator.messages import (
    COPIES,
    URGENT_COPIES,
    Answer,
    Certified,
    Message,
    Order,
    Poll,
    Revoked,
    Verb,
    Who,
    is_far,
    is_order,
    revocations_of,
    sign,
    verify,
)
from covey.runtime.operator.obedience import Obedience

GOSSIP_PERIOD = 5.0  # s
WELCOME = 5.0  # s for which stops go out at every step when a neighbour is new, for its link may not be up yet
GOSSIPED = 8  # frames in one round; the rest take their turn
SESSION_LASTS = 5.0  # s after its last poll
MAX_SESSIONS = 4
MAX_TARGETS = 1024
ASKING_PERIOD = 0.3  # s between two requests for certificates
MAX_REASON = 100  # bytes


class _Heard(NamedTuple):
    stamp: int
    frame: bytes


class Relay:
    """Call `take` with each control frame, and `gossip` at each step, with `answer` if it `owes_answer`."""

    def __init__(
        self,
        name: str,
        trust: Trust | None,
        obedience: Obedience,
        send: Callable[[bytes], None],
        counters: Counter[str],
    ) -> None:
        self._name, self._trust, self._obedience, self._counters = name, trust, obedience, counters
        self._flood = Flood(send)
        self._stops: dict[str, _Heard] = {}
        self._resumes: dict[str, _Heard] = {}
        self._sessions: dict[int, tuple[float, bytes]] = {}
        self._neighbours: set[Hashable] = set()
        self._next_gossip = self._next_asking = self._welcome_until = -math.inf
        self._turns, self._number = Counter[str](), 0
        self.owes_answer = False
        self.position: Sequence[float] = (0.0, 0.0, 0.0)
        self.failure: str | None = None
        """The node's position and failure, as last known, by which a `send` is judged."""
        if trust:
            trust.verifier.watchers.append(self._introduce)

    def take(self, now: float, frame: bytes) -> bool:
        """Handle a control frame, and return whether this node's own orders have changed."""
        is_new = self._flood.is_new(frame)  # an order that is not may be a stop that a neighbour still gossips
        try:
            if is_new or is_order(frame):
                return self._take(now, frame, *verify(frame, self._trust), is_new)
        except Refused as refusal:
            self._counters[refusal.args[0]] += 1
        return False

    def answer(self, now: float, life: int, health: Health) -> None:
        self._sessions = {key: poll for key, poll in self._sessions.items() if now - poll[0] < SESSION_LASTS}
        self.owes_answer, obedience, parts = False, self._obedience, health_parts.split(health)
        standing, self._number = obedience.standing, self._number + 1
        stamps = standing.held, standing.hold_stamp, standing.send_stamp
        reasons = shortened(obedience.send_refusal, MAX_REASON), shortened(obedience.file.unsaved, MAX_REASON // 2)
        head = tuple(self._sessions), life, self._number, obedience.token(now), *stamps, *reasons
        for number, part in enumerate(parts if self._sessions else ()):
            self._say(Answer(*head, number, len(parts), part), COPIES if self._is_far(now, self._name) else 1)

    def gossip(self, now: float, neighbours: Collection[Hashable]) -> None:
        has_newcomer, self._neighbours = not self._neighbours.issuperset(neighbours), set(neighbours)
        if has_newcomer:
            self._welcome_until = now + WELCOME
        is_due = has_newcomer or now >= self._next_gossip
        if is_due:
            self._next_gossip = now + GOSSIP_PERIOD
            self._repeat([sign(one, "", None) for one in revocations_of(self._trust)], "revocations")
        if is_due or now < self._welcome_until:
            self._repeat([stop.frame for stop in self._stops.values()], "stops")

    def ask_who(self, now: float, name: str) -> None:
        """Ask the neighbours for a certificate that this node lacks."""
        if now >= self._next_asking:
            self._next_asking = now + ASKING_PERIOD
            self._say(Who(name, secrets.randbits(32)), COPIES)

    def close(self) -> None:
        self._flood.close()
        if self._trust and self._introduce in self._trust.verifier.watchers:
            self._trust.verifier.watchers.remove(self._introduce)

    def _repeat(self, frames: list[bytes], kind: str) -> None:
        for _ in frames[:GOSSIPED]:
            self._turns[kind] += 1
            self._flood.send(frames[self._turns[kind] % len(frames)], 1)

    def _introduce(self, name: str) -> None:
        """Pass a certificate on when it is asked for, and when it is new, so that it runs ahead of its records."""
        if self._trust and (certificate := self._trust.verifier.certificates.get(name)):
            self._flood.send(sign(Certified(certificate.packed), "", None), COPIES)

    def _take(self, now: float, frame: bytes, author: str, message: Message, is_new: bool) -> bool:
        match message:
            case Order():
                is_taken = self._obedience.take(now, message, self.position, self.failure)
                if is_new:
                    self._flood.send(frame, URGENT_COPIES if message.verb == Verb.STOP else COPIES)
                self._note(message, frame)
                self.owes_answer |= is_taken
                return is_taken
            case Poll(session, _, far):
                self._sessions.pop(session, None)
                self._sessions = dict([*self._sessions.items(), (session, (now, far))][-MAX_SESSIONS:])
                self.owes_answer = True
                if far:
                    self._flood.send(frame, COPIES)
            case Answer() if author != self._name and self._is_far(now, author):
                self._flood.send(frame, COPIES)
            case Revoked() if self._obedience.revoke(message):
                self._flood.send(frame, URGENT_COPIES)
            case Who(name, _):
                self._introduce(name)
            case Certified(certificate) if self._trust:
                self._trust.verifier.learn(certificate)
        return False

    def _note(self, order: Order, frame: bytes) -> None:
        """Keep each stop until a later resume covers it. Whoever still gossips such a stop is shown the resume."""
        if order.verb not in (Verb.STOP, Verb.RESUME):
            return
        table = self._stops if order.verb == Verb.STOP else self._resumes
        if order.stamp > table[order.target].stamp if order.target in table else len(table) < MAX_TARGETS:
            table[order.target] = _Heard(order.stamp, frame)
        for target, stop in list(self._stops.items()):
            resume = max(self._resumes.get(key, _Heard(-1, b"")) for key in ("", target))
            if resume.stamp > stop.stamp:
                del self._stops[target]
                if order.verb == Verb.STOP:
                    self._flood.send(resume.frame, 1)

    def _is_far(self, now: float, name: str) -> bool:
        return any(now - heard < SESSION_LASTS and is_far(name, far) for heard, far in self._sessions.values())

    def _say(self, message: Message, copies: int) -> None:
        self._flood.send(sign(message, self._name, self._trust), copies)
