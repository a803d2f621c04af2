"""Decides which of the operator's orders a node takes, and keeps the outcome.

No order works twice, for each has a stamp that must exceed the last, and the last is on the disk. An order that can set
a robot moving must also quote a challenge that the robot drew in the last seconds. So one that was held back or
recorded is of no use later, even to a robot that never saw it or has lost its disk.
"""

import contextlib
import json
import math
import secrets
import zlib
from collections.abc import Sequence
from typing import Any

import structlog

from covey.agents.behaviours.new_options import new_options
from covey.agents.events import Ordered
from covey.agents.settings import NodeSettings
from covey.bus.envelope import Refused
from covey.bus.identity import Trust
from covey.runtime.operator.messages import Order, Revoked, Verb, revocations_of
from covey.runtime.operator.orders_file import KeptOrders, OrdersFile

TOKEN_PERIOD = 3.0  # s for which a challenge is given out; it is good for as long again
TOKEN_BYTES = 8
MAX_OPTIONS = 2**20  # bytes of JSON

log = structlog.get_logger()


class Obedience:
    """One node's standing orders: whether it is held, the options that it was sent, and the keys that are revoked."""

    def __init__(self, settings: NodeSettings, trust: Trust | None, file: OrdersFile) -> None:
        """Load what the last life left. The revocations take effect at once."""
        self._settings, self._trust, self.file = settings, trust, file
        self._tokens: dict[bytes, float] = {}
        self.send_refusal = ""
        self.standing, fleet_key = file.load(), trust.verifier.fleet_key if trust else b""
        if self.standing.fleet_key != fleet_key:
            self.standing = KeptOrders(fleet_key=fleet_key, held=self.standing.held)
        for revocation, successor in self.standing.revoked:
            with contextlib.suppress(Refused):
                self._learn(Revoked(revocation, successor))

    def begin(self, settings: NodeSettings) -> NodeSettings:
        """Return a life's settings. After a crash it goes on with the options that it was sent, and else does not."""
        options = self.standing.options
        if options is not None and not (settings.restarted and self.standing.replaced == self._briefing()):
            self._change(options=None)
        elif options is not None:
            return settings.model_copy(update={"options": options})
        return settings

    def event(self, now: float) -> Ordered:
        options = self.standing.options
        return Ordered(now, self.standing.held, "" if options is None else json.dumps(options))

    def token(self, now: float) -> bytes:
        self._tokens = {token: drawn for token, drawn in self._tokens.items() if now - drawn < 2 * TOKEN_PERIOD}
        if now - max(self._tokens.values(), default=-math.inf) >= TOKEN_PERIOD:
            self._tokens[secrets.token_bytes(TOKEN_BYTES)] = now
        return next(reversed(self._tokens))

    def take(self, now: float, order: Order, position: Sequence[float], failure: str | None) -> bool:
        """Carry out a verified order if it is new and for this node, and return whether it was."""
        if order.target not in ("", self._settings.name) or self._settings.is_anchor:
            return False
        is_fresh = any(now - self._tokens.get(token, -math.inf) < 2 * TOKEN_PERIOD for token in order.tokens)
        if order.verb == Verb.STOP and order.stamp > self.standing.hold_stamp:
            self._tokens.clear()  # so that no resume from before this stop can undo it, whatever its stamp
            self._change(held=True, hold_stamp=order.stamp)
        elif order.verb == Verb.RESUME and order.stamp > self.standing.hold_stamp and is_fresh:
            self._change(held=False, hold_stamp=order.stamp)
        elif order.verb == Verb.SEND and order.stamp > self.standing.send_stamp and is_fresh:
            self._take_options(order, position, failure)
        else:
            return False
        refusal = {"refusal": self.send_refusal} if order.verb == Verb.SEND and self.send_refusal else {}
        log.warning("the operator's command", command=Verb(order.verb).name.lower(), **refusal)
        return True

    def revoke(self, revoked: Revoked) -> bool:
        """Take a revocation, and return whether it is news. Raise Refused for a forged one."""
        if is_news := self._learn(revoked):
            self._change(revoked=[tuple(one) for one in revocations_of(self._trust)])
        return is_news

    def _learn(self, revoked: Revoked) -> bool:
        if self._trust is None:
            return False
        is_news = self._trust.verifier.revoke(revoked.revocation)
        with contextlib.suppress(Refused):
            self._trust.verifier.learn(revoked.successor)
        return is_news

    def _take_options(self, order: Order, position: Sequence[float], failure: str | None) -> None:
        options, self.send_refusal = self.standing.options, ""
        try:
            if failure or not isinstance(changes := json.loads(order.changes), dict):
                raise ValueError(failure or "the changes are no mapping")
            new = new_options(self._settings.behaviour, options or self._settings.options, changes, position)
            if len(json.dumps(new, allow_nan=False)) > MAX_OPTIONS:
                raise ValueError("its options have grown too large")
            options = new
        except (ValueError, RecursionError) as error:
            self.send_refusal = str(error)
        self._change(send_stamp=order.stamp, options=options, replaced=self._briefing())

    def _briefing(self) -> str:
        return f"{zlib.crc32(json.dumps([self._settings.behaviour, self._settings.options]).encode()):x}"

    def _change(self, **changes: Any) -> None:
        self.standing = self.standing.model_copy(update=changes)
        self.file.save(self.standing)
