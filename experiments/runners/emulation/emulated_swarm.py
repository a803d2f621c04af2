"""`covey run`: the processes of a scenario. Every socket binds a port that the system chooses, so runs never clash."""

import secrets
from collections.abc import Collection, Mapping
from pathlib import Path

from covey.bus.datagrams.open_trust import open_trust
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Main
from covey.experiments.runners.emulation.control import ScaledClock, WorldReady
from covey.experiments.runners.emulation.crowding import feeding
from covey.experiments.runners.emulation.node_process import NodeProcess
from covey.experiments.runners.emulation.world_process import WorldProcess
from covey.files.errors import InputError
from covey.recording import mcap_file
from covey.runtime.bus import BusWiring
from covey.runtime.shell import Wiring
from covey.scenarios.schema import Scenario
from covey.sensors.codec import Codec
from covey.sensors.protocols import CODECS
from covey.simulator.devices.rig import Rig

MAX_NODES = 250  # a LinkTrack id is one byte


def check_size(scenario: Scenario) -> None:
    if (nodes := scenario.agents.count + len(scenario.anchors)) > MAX_NODES:
        raise InputError(scenario.name, f"has {nodes} nodes, and covey run takes {MAX_NODES}", "use covey sim")


class EmulatedSwarm:
    """A scenario's nodes, on a clock that runs at `speed` times real time."""

    as_service = False
    world_log = Path("logs", "_world.log")

    def __init__(self, plan: Plan, speed: float, recordings: Path | None) -> None:
        assert isinstance(plan.settings, Scenario)
        self.plan, self.clock = plan, ScaledClock(speed)
        self.external: Mapping[str, tuple[str, str] | None] = {}
        self._scenario, self._recordings = plan.settings, recordings
        self._swarm_id = secrets.token_hex()
        names = [*self._scenario.agents.names, *self._scenario.anchors]
        as_printed = CODECS.get(self._scenario.radio_protocol, Codec).peer_id
        self._radio_ids = {name: as_printed(number) for number, name in enumerate(names)}

    def world_process(self) -> Main:
        def rig(name: str) -> Rig:
            return Rig(self._scenario, name, self._radio_ids)

        return WorldProcess(self._scenario, self.clock, rig, feeding(len(self._radio_ids))).main

    def node_process(self, name: str, life: int, t: float, world: WorldReady) -> Main:
        radio_names = {number: peer for peer, number in self._radio_ids.items()}
        # TCP does not stall on loopback, so only `always` has a use for the lane.
        is_on_lane = self._scenario.bus.datagrams == "always"
        bus = BusWiring(trust=open_trust(self._swarm_id, name), datagrams="always") if is_on_lane else BusWiring()
        wiring = Wiring(world.devices.get(name, ()), radio_names, bus, watchdog=bool(self.plan.nodes[name].behaviour))
        return NodeProcess(self.plan, self.plan.birth(name, life, t), wiring, self.clock, self._recordings).main

    def finish(self, cut_short: Collection[tuple[str, int]]) -> None:
        if self._recordings is None:
            return
        for name, life in cut_short:
            path = self._recordings / self.plan.birth(name, life, 0.0).file_name
            try:
                mcap_file.finish(path)
            except InputError:  # it was killed before it wrote its header
                path.unlink(missing_ok=True)
