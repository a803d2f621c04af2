"""The plan of a rehearsal, and the processes that the supervisor runs for it."""

import math
import time
from collections.abc import Collection, Mapping
from pathlib import Path

from covey.deploy.fleet import FleetFile
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Main
from covey.experiments.runners.emulation.control import ScaledClock, WorldReady
from covey.experiments.runners.emulation.crowding import Feeding
from covey.experiments.runners.emulation.world_process import WorldProcess
from covey.experiments.runners.rehearsal import folder
from covey.experiments.runners.rehearsal.limits import check_external
from covey.experiments.runners.rehearsal.node_process import RehearsedNode, local_endpoints
from covey.experiments.runners.rehearsal.scene import Scene, scene_of
from covey.files.settings import placing_errors
from covey.simulator.devices.rig import Rig

# Robots do not step in time with the world, so their samples and their truth must come often.
FEEDING = Feeding(period=0.04, lead=0.0, truth_period=0.04)


def plan_rehearsal(file: FleetFile, external: Collection[str], duration: float, seed: int) -> Plan:
    """Plan the nodes that have a computer. `external` are those of them that the user starts."""
    scene = scene_of(file, seed, duration)
    with placing_errors(file.document):
        check_external(scene, external)
    notes = [f"the fault '{fault}' starts after the end" for fault in scene.faults if fault.at >= scene.duration]
    return Plan(scene, {name: file.settings(name) for name in file.fleet.addresses}, scene.duration, notes=notes)


class RehearsedSwarm:
    """A fleet's nodes as a robot runs them, with device emulators at the ports that `file` names."""

    as_service = True
    world_log = Path(folder.WORLD_LOG)

    def __init__(self, file: FleetFile, results: Results, external: Collection[str]) -> None:
        assert isinstance(results.plan.settings, Scene)
        self.plan, self.clock = results.plan, ScaledClock(1.0)
        self.external: Mapping[str, tuple[str, str] | None] = {name: local_endpoints(file, name) for name in external}
        self._file, self._results, self._scene = file, results, results.plan.settings
        self._date_less_clock = time.time() - time.monotonic()

    def world_process(self) -> Main:
        return WorldProcess(self._scene, self.clock, self._rig, FEEDING).main

    def node_process(self, name: str, life: int, t: float, world: WorldReady) -> Main:
        return RehearsedNode(self.plan, self._file, name, life, self._results.folder / "logs" / f"{name}.log").main

    def finish(self, cut_short: Collection[tuple[str, int]]) -> None:
        """The robots' own recordings stay as a power cut would leave them."""
        if self._results.recordings and math.isfinite(self.clock.start):
            folder.join_recordings(self._file.recordings, self._results, self.clock.start)
            folder.write_dated_truth(self._file.recordings, self._results, self.clock.start + self._date_less_clock)

    def _rig(self, name: str) -> Rig:
        devices = list(self._file.devices(name).values())
        for device in devices:
            Path(device.port).parent.mkdir(parents=True, exist_ok=True)
        radio_ids = {peer: radio_id for radio_id, peer in reversed(self._file.radio_names(name).items())}
        return Rig(self._scene, name, radio_ids, devices)
