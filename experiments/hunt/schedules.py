"""The schedules of faults that a hunt tries."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from covey.files.errors import InputError
from covey.files.wording import suggest
from covey.scenarios.faults.schema import AGENTS_ONLY, INSTANT, KINDS, Fault
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Scenario

Schedule = tuple[Fault, ...]

# These change the world itself, so that an error or a failed mission proves little. They are drawn only on request.
ON_REQUEST = ("shadow", "carry", "obstacle")
SHORTEST = 1.0  # s
AT_THE_LIMIT = 0.25  # the chance that a time or a strength is the most that the limits allow
OBSTACLE_SIDES = (0.5, 3.0)  # m


@dataclass(frozen=True)
class Limits:
    """The bounds within which a hunt may add faults."""

    kinds: tuple[str, ...]
    """Empty: all that suit the scenario."""
    nodes: tuple[str, ...]
    """Those that a fault may name. Empty: all."""
    faults: int
    start: float
    until: float | None
    """When every fault is over. None: one may last to the end."""
    longest: float | None
    loss: float
    latency: float
    outliers: float
    offset: float


class Schedules:
    """Draws random schedules of faults that suit a scenario and keep to the limits."""

    def __init__(self, scenario: Scenario, limits: Limits) -> None:
        """Raise InputError if the limits do not fit the scenario."""
        self._scenario, self._limits = scenario, limits
        self._everyone = [*scenario.anchors, *scenario.agents.names]
        for name in set(limits.nodes) - set(self._everyone):
            raise InputError("--nodes", f"'{name}' is no node", suggest(name, self._everyone))
        self._anchors, self._agents = (
            [name for name in names if name in (limits.nodes or names)]
            for names in (list(scenario.anchors), scenario.agents.names)
        )
        for kind in limits.kinds:
            if kind not in KINDS:
                raise InputError("--kinds", f"'{kind}' is no kind of fault", suggest(kind, KINDS))
            if lack := self._lack(kind):
                raise InputError("--kinds", f"'{kind}' needs {lack}", "leave it out")
        self.kinds = limits.kinds or tuple(kind for kind in KINDS if kind not in ON_REQUEST and not self._lack(kind))
        if limits.start >= min(scenario.duration, math.inf if limits.until is None else limits.until):
            raise InputError("--from", f"{limits.start:g} s leaves no time for a fault", "give an earlier time")

    def draw(self, seed: int, horizon: float) -> Iterator[Schedule]:
        """Yield schedules without end. `horizon` is how long the plain run lasts, for a mission ends early."""
        limits = self._limits
        end = min(horizon, limits.until or math.inf)
        if limits.start >= end:
            raise InputError("--from", f"the run is over after {horizon:g} s", "give an earlier time")
        dice = _Dice(f"{seed}/hunt")
        # Every agent leans on the same few anchors, so each is first tried as a single point of failure.
        for anchor in dice.sample(self._anchors, len(self._anchors)) if "kill" in self.kinds else ():
            yield (Fault.model_validate(self._interval(limits.start, math.inf, end) | {"kill": anchor}),)
        while True:
            faults = [self._fault(dice, end) for _ in range(dice.randint(1, limits.faults))]
            yield tuple(sorted(faults, key=lambda fault: fault.at))

    def _lack(self, kind: str) -> str:
        """Say what the scenario or the limits lack for a fault of this kind to have any effect."""
        scenario = self._scenario
        needs = {
            "clock_reset": (scenario.radio_protocol == "timestamps", "radio.protocol: timestamps"),
            "lie": (scenario.landmarks or scenario.targets, "landmarks or targets"),
            "obstacle": (scenario.mission, "a mission"),
            "partition": (len(self._everyone) > 1, "two nodes"),
        }
        if _strikes_agents_only(kind) and not self._agents:
            return "an agent among --nodes"
        is_there, what = needs.get(kind, (True, ""))
        return "" if is_there else what

    def _fault(self, dice: "_Dice", end: float) -> Fault:
        kind, start = dice.deal("kind", self.kinds), self._limits.start
        at = start if dice.random() < AT_THE_LIMIT else start + math.floor(dice.uniform(0, end - start - SHORTEST / 2))
        at, longest = max(at, start), min(end - at, self._limits.longest or math.inf)
        lasts = math.inf if dice.random() < AT_THE_LIMIT else math.ceil(longest * dice.random() ** 2 + 1e-9)
        when = {"at": at} if kind in INSTANT else self._interval(at, lasts, end)
        return Fault.model_validate(when | self._what(dice, kind))

    def _interval(self, at: float, lasts: float, end: float) -> dict[str, float]:
        limits = self._limits
        lasts = min(lasts, limits.longest or math.inf, math.inf if limits.until is None else end - at)
        return {"at": at} if math.isinf(lasts) else {"at": at, "for": round(lasts, 6)}

    def _what(self, dice: "_Dice", kind: str) -> dict[str, Any]:
        if kind == "network":
            return self._bad_links(dice)
        if kind == "obstacle":
            return {kind: self._obstacle(dice)}
        if kind == "partition":
            names = self._anchors + self._agents
            cut_off = dice.sample(names, dice.randint(1, min(len(names), len(self._everyone) // 2)))
            return {kind: [sorted(cut_off, key=names.index)]}
        name, limits = self._victim(dice, kind), self._limits
        details: dict[str, Callable[[], dict[str, Any]]] = {
            "unplug": lambda: {"device": dice.choice(["imu", "radio", *(["lidar"] if self._scenario.mission else [])])},
            "range_outliers": lambda: {"share": dice.strength(limits.outliers), "up_to": dice.choice([30, 300])},
            "shadow": lambda: {"hears": dice.some([other for other in self._everyone if other != name], 3)},
            "carry": lambda: {"by": dice.shift(limits.offset), "turn": round(dice.uniform(-math.pi, math.pi), 1)},
            "lie": lambda: {"offset": dice.shift(limits.offset)},
        }
        return {kind: name} | details.get(kind, dict)()

    def _victim(self, dice: "_Dice", kind: str) -> str:
        """Pick a node to strike. An anchor is as likely as an agent, however few the anchors are."""
        roles = [self._agents] if _strikes_agents_only(kind) else [self._agents, self._anchors]
        names = dice.choice([names for names in roles if names])
        return dice.deal(f"{kind}/{names[0]}", names)

    def _bad_links(self, dice: "_Dice") -> dict[str, Any]:
        loss, latency = dice.strength(self._limits.loss), dice.strength(self._limits.latency)
        troubles: list[dict[str, float]] = [
            {"loss": loss, "burst": dice.choice([1, 5, 25])},
            {"latency": latency, "jitter": round(latency * dice.random() / 2, 3)},
            {"duplicate": dice.strength(1.0)},
            {"corrupt": dice.strength(self._limits.loss)},
        ]
        network = {key: value for part in dice.sample(troubles, dice.randint(1, 2)) for key, value in part.items()}
        end = dice.choice(["from", "to", *([] if self._limits.nodes else [""])])
        return {"network": network} | ({end: self._victim(dice, "network")} if end else {})

    def _obstacle(self, dice: "_Dice") -> list[tuple[float, float]]:
        mission = self._scenario.mission
        assert mission
        corners = read_map(Path(mission.map), mission.cell).walls.reshape(-1, 2)
        x, y = (dice.uniform(axis.min(), axis.max()) for axis in corners.T)
        wide, deep = (dice.uniform(*OBSTACLE_SIDES) for _ in range(2))
        return [(round(x + a * wide, 1), round(y + b * deep, 1)) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]


def _strikes_agents_only(kind: str) -> bool:
    return kind in (*AGENTS_ONLY, "range_outliers")  # an anchor measures no ranges


class _Dice(random.Random):
    """The seeded random draws behind the schedules."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self._decks: dict[str, list[str]] = {}

    def deal(self, deck: str, cards: list[str] | tuple[str, ...]) -> str:
        """Draw a card. Each comes once before any comes again, so that few tries leave nothing out."""
        self._decks[deck] = self._decks.get(deck) or self.sample(cards, len(cards))
        return self._decks[deck].pop()

    def some(self, names: list[str], most: int) -> list[str]:
        return self.sample(names, self.randint(0, min(most, len(names))))

    def strength(self, most: float) -> float:
        return most if self.random() < AT_THE_LIMIT else min(float(f"{most * self.uniform(0.1, 1):.2g}"), most)

    def shift(self, most: float) -> tuple[float, float, float]:
        length, angle = self.strength(most), self.uniform(0, math.tau)
        return math.trunc(100 * length * math.cos(angle)) / 100, math.trunc(100 * length * math.sin(angle)) / 100, 0.0
