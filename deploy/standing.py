"""How a node stands, as seen from the operator's machine. `covey status` and the fleet's page both show this."""

import math
from typing import Any, NamedTuple

from covey.bus.connection_probe import Failure
from covey.deploy.console import Console
from covey.deploy.keys import SAME_FOLDER
from covey.runtime.operator.health import Health

RADIO_ONLY, REFUSED, SILENT, HEARD = "radio_only", "refused", "silent", "heard"


class Standing(NamedTuple):
    status: str
    """The node's own, or a word for why there is none."""
    health: Health | None
    notes: list[str]

    @property
    def headline(self) -> str:
        """The status, unless something worse or more urgent is true of the node."""
        if self.health is None:
            return self.status
        if self.health.failure:
            return "failed"
        if silent := [one.role for one in self.health.devices if one.silent]:
            return f"{silent[0]}_silent"
        return "stopped" if self.health.stop_reason == "operator" else self.status

    def as_json(self) -> dict[str, Any]:
        fields = (self.health or Health(status=self.status)).model_dump(mode="json")
        if not math.isfinite(fields["sigma"] or 0.0):
            fields["sigma"] = None
        return fields | {"notes": self.notes}


def standing_of(console: Console, name: str) -> Standing:
    if health := console.health_of(name):
        return Standing(
            health.status, health, [*health.faults(), *(f"{one.kind}: {one.text}" for one in health.diagnoses)]
        )
    if name in console.roster.anchors and name not in console.roster.addresses:
        return Standing(RADIO_ONLY, None, [])
    status = REFUSED if console.refusal_of(name) else HEARD if console.is_in_reach(name) else SILENT
    return Standing(status, None, [why_unanswered(console, name)])


def why_unanswered(console: Console, name: str) -> str:
    if health := console.health_of(name):
        again = "it has been stopped again, or " if health.stop_reason == "operator" else ""
        return f"it answers, but has not taken the command; {again}the operator's key may have been revoked"
    if refusal := console.refusal_of(name):
        if refusal in (Failure.PEER_IS_PLAIN, Failure.PEER_WANTS_KEYS):
            return "it has encryption on where this fleet file has it off, or the other way round; use its fleet file"
        return f"it refuses this machine's keys; {SAME_FOLDER}"
    if console.is_in_reach(name):
        return "it is heard, but does not answer; it may run an older covey, or have keys with no fleet key"
    return "no answer; it is off, hung or out of reach"
