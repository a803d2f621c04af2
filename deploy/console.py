"""The operator's end: polls a fleet for its health, and repeats a command until each robot has confirmed it."""

import asyncio
import contextlib
import itertools
import json
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import zmq

from covey.bus.connection_probe import Failure
from covey.bus.envelope import Refused
from covey.bus.transport import SILENCE, Context
from covey.deploy.keys import OBSERVER, OPERATOR, load_trust
from covey.deploy.roster import Roster
from covey.files.errors import InputError
from covey.runtime.bus import Bus
from covey.runtime.operator import health as health_parts
from covey.runtime.operator.flood import GAP, Flood
from covey.runtime.operator.health import MAX_PARTS, Health
from covey.runtime.operator.messages import (
    COPIES,
    SERIAL_SHIFT,
    WRITING,
    Answer,
    Order,
    Poll,
    Verb,
    far_bits,
    revocations_of,
    sign,
    verify,
)

RETRY = 0.25  # s between two tries at a command, and between the polls that go with it
RELAYED_FRAMES = 400.0  # a second, in the whole fleet, past which polls are spaced out
TOKENS_PER_ORDER = 16
MAX_CHANGES = 500  # bytes of JSON, which leaves room in a frame for the rest of an order
MAX_NODES = 4096  # whose answers are kept


@dataclass
class Report:
    """A node's latest answer."""

    answer: Answer
    heard: float = -math.inf
    health: Health | None = None
    parts: dict[int, bytes] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        return self.health is not None and len(self.parts) == self.answer.parts


class Console:
    """A laptop's place on a fleet's bus. Use it inside `joined`."""

    def __init__(self, roster: Roster, period: float = RETRY) -> None:
        """`period` is the least time between polls. Raise InputError if the observer's key cannot be loaded."""
        self.roster, self._wiring, self._least_period = roster, roster.bus_wiring(OBSERVER), period
        self._trust = self._wiring.keys.trust if self._wiring.keys else None
        self._session, self._numbers, self._period = secrets.randbits(62), itertools.count(), period
        self.reports: dict[str, Report] = {}
        self._bus: Bus | None = None
        self._flood = Flood(lambda frame: self._bus.send_control(frame) if self._bus else None)

    @contextlib.asynccontextmanager
    async def joined(self, deliver: Callable[[str, bytes], None] = lambda *_: None) -> AsyncIterator[None]:
        """Poll the fleet for the length of the block. `deliver` gets the envelopes of the nodes in reach."""
        context: Context = zmq.Context()
        with (
            context,
            contextlib.closing(Bus(context, self._wiring, deliver)) as self._bus,
            contextlib.closing(self._flood),
        ):
            self._bus.on_control = self._take
            async with asyncio.TaskGroup() as group:
                tasks = group.create_task(self._bus.run()), group.create_task(self._poll(self._bus))
                yield
                for task in tasks:
                    task.cancel()

    def health_of(self, name: str) -> Health | None:
        """Return what a node has lately said of itself."""
        report = self.reports.get(name)
        return report.health if report and time.monotonic() - report.heard < SILENCE + 2 * self._period else None

    def is_in_reach(self, name: str) -> bool:
        return self._bus is not None and name in self._bus.heard()

    def refusal_of(self, name: str) -> Failure | None:
        """Return why a node will not talk to this machine, if keys are the cause."""
        return self._bus.refusals.get(name) if self._bus else None

    async def wait_for_all(self, timeout: float) -> None:
        """Wait until every node has given the whole of its health."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not all(name in self.reports and self.reports[name].is_whole for name in self.roster.addresses):
                    await asyncio.sleep(GAP)

    def commander(self) -> "Commander":
        """Raise InputError if the operator's key cannot be loaded."""
        trust = load_trust(self.roster.key_folder, OPERATOR) if self._trust and self.roster.key_folder else None
        serial = trust.identity.certificate.serial if trust else 0
        return Commander(self.reports, serial, lambda order: sign(order, OPERATOR, trust), self._flood)

    async def _poll(self, bus: Bus) -> None:
        began = time.monotonic()
        await asyncio.sleep(RETRY / 2)  # for the first links to come up
        for number in self._numbers:
            now, in_reach = time.monotonic(), bus.heard()
            far = [
                name
                for name in self.roster.addresses
                if name not in in_reach
                or now - (self.reports[name].heard if name in self.reports else began) > 3 * self._period
            ]
            poll = Poll(self._session, number, far_bits(far))
            self._flood.send(sign(poll, OBSERVER, self._trust), COPIES if far else 1)
            if revoked := revocations_of(self._trust):
                for turn in range(COPIES * number, COPIES * (number + 1)):  # the latest first
                    self._flood.send(sign(revoked[~(turn % len(revoked))], "", None), 1)
            relayed = COPIES * len(self.reports) * sum(name in self.reports for name in far)
            self._period = max(self._least_period, min(relayed / RELAYED_FRAMES, SILENCE))
            await asyncio.sleep(self._period)

    def _take(self, frame: bytes) -> None:
        if self._flood.is_new(frame):
            with contextlib.suppress(Refused):
                name, answer = verify(frame, self._trust)
                if isinstance(answer, Answer) and self._session in answer.sessions and len(self.reports) < MAX_NODES:
                    self._note(name, answer)

    def _note(self, name: str, answer: Answer) -> None:
        if name not in self.reports or self.reports[name].answer.life != answer.life:
            self.reports[name] = Report(answer)
        report = self.reports[name]
        if answer.number >= report.answer.number and 0 <= answer.part < answer.parts <= MAX_PARTS:
            parts = report.parts | {answer.part: answer.health}
            report.parts = {number: part for number, part in sorted(parts.items()) if number < answer.parts}
            report.answer, report.heard = answer, time.monotonic()
            if 0 in report.parts:
                report.health = health_parts.join(report.parts.values())


class Commander:
    """Gives one command at a time to some robots, or with `everyone` to the fleet. Each returns those that confirmed.

    The stamp of a command comes from this machine's date. Where a robot's last stamp is higher, it goes on from that.
    """

    def __init__(
        self, reports: Mapping[str, Report], serial: int, sign_order: Callable[[Order], bytes], flood: Flood
    ) -> None:
        self._reports, self._serial, self._sign, self._flood = reports, serial, sign_order, flood

    async def stop(self, robots: Collection[str], everyone: bool, timeout: float) -> dict[str, Answer]:
        """It goes out at once, without waiting to hear from anyone."""
        stamp, targets = self._stamp(), [""] if everyone else robots

        def orders(answers: Mapping[str, Answer]) -> Iterator[Order]:
            nonlocal stamp
            stamp = max([stamp, *(one.hold_stamp + 1 for one in answers.values() if not one.held)])
            return (Order(Verb.STOP, stamp, target) for target in targets)

        first = stamp
        return await self._insist(robots, orders, lambda one: one.held and one.hold_stamp >= first, timeout)

    async def resume(self, robots: Collection[str], everyone: bool, timeout: float) -> dict[str, Answer]:
        """A robot that is stopped again meanwhile stays stopped."""
        lifted: dict[str, int] = {}
        stamps: set[int] = set()

        def orders(answers: Mapping[str, Answer]) -> Iterator[Order]:
            due = {
                name: one for name, one in answers.items() if lifted.setdefault(name, one.hold_stamp) == one.hold_stamp
            }
            stamps.add(stamp := max([max(stamps, default=0) or self._stamp(), *(last + 1 for last in lifted.values())]))
            return _addressed(Order(Verb.RESUME, stamp, ""), due, everyone)

        return await self._insist(robots, orders, lambda one: not one.held and one.hold_stamp in stamps, timeout)

    async def send(self, robots: Collection[str], changes: Mapping[str, Any], timeout: float) -> dict[str, Answer]:
        """An answer with a `send_refusal` says why that robot has not taken the changes."""
        text, stamps = changes_as_json(changes), set[int]()

        def orders(answers: Mapping[str, Answer]) -> Iterator[Order]:
            least = max(stamps, default=0) or self._stamp()
            stamps.add(stamp := max([least, *(one.send_stamp + 1 for one in answers.values())]))
            return _addressed(Order(Verb.SEND, stamp, "", changes=text), answers, everyone=True)

        return await self._insist(robots, orders, lambda one: one.send_stamp in stamps, timeout)

    async def _insist(
        self,
        robots: Collection[str],
        orders: Callable[[Mapping[str, Answer]], Iterator[Order]],
        confirms: Callable[[Answer], bool],
        timeout: float,
    ) -> dict[str, Answer]:
        """Make new orders for those that have yet to confirm after each RETRY, and repeat them in between."""
        end, next_try, frames = time.monotonic() + timeout, -math.inf, list[bytes]()
        while True:
            answers = {name: self._reports[name].answer for name in robots if name in self._reports}
            done = {name: one for name, one in answers.items() if confirms(one)}
            is_settled = len(done) == len(robots) and all(one.unsaved != WRITING for one in done.values())
            if (now := time.monotonic()) >= end or is_settled:
                return done
            if now >= next_try or not frames:
                waiting = {name: one for name, one in answers.items() if name not in done}
                frames = [self._sign(one._replace(number=secrets.randbits(32))) for one in orders(waiting)]
                next_try = now + RETRY
            for frame in frames:
                self._flood.send(frame, 1)
            await asyncio.sleep(GAP)

    def _stamp(self) -> int:
        return self._serial << SERIAL_SHIFT | max(time.time_ns() // 10**6, 1)


def changes_as_json(changes: Mapping[str, Any]) -> str:
    """Raise InputError for changes that cannot be sent."""
    try:
        text = json.dumps(changes, allow_nan=False, separators=(",", ":"))
    except (ValueError, TypeError):
        raise InputError("--set", "has a value that cannot be sent", "use finite numbers, text and lists") from None
    if len(text) > MAX_CHANGES:
        raise InputError("--set", f"the changes take {len(text)} bytes", f"send at most {MAX_CHANGES} at a time")
    return text


def _addressed(order: Order, answers: Mapping[str, Answer], everyone: bool) -> Iterator[Order]:
    """Yield copies of the order that quote each of these robots' challenges."""
    if not everyone:
        yield from (order._replace(target=name, tokens=(one.token,)) for name, one in answers.items())
        return
    tokens = tuple(one.token for one in answers.values())
    for first in range(0, len(tokens), TOKENS_PER_ORDER):
        yield order._replace(tokens=tokens[first : first + TOKENS_PER_ORDER])
