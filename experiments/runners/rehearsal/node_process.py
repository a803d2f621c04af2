"""A node's process in a rehearsal: what `covey node` runs, with the link model in its inbox."""

import asyncio
import os
import signal
import sys
import time
from pathlib import Path

from covey.deploy.fleet import FleetFile
from covey.deploy.robot_process import CannotBind, RobotProcess
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Parent
from covey.experiments.runners.emulation.control import NodeReady
from covey.experiments.runners.emulation.node_link import NodeLink
from covey.runtime.restarts import RunningMark
from covey.runtime.warm_up import warm_up

BIND_TIMEOUT, BIND_AGAIN = 3.0, 0.1  # s; the ports of a life that was killed are freed a moment after it


def local_endpoints(file: FleetFile, name: str) -> tuple[str, str] | None:
    local = file.fleet.nodes[name].local
    return (local.input, local.out) if local else None


class RehearsedNode:
    """One life of a fleet's node, with its own keys, addresses and devices, on the machine's clock."""

    def __init__(self, plan: Plan, file: FleetFile, name: str, life: int, log_file: Path) -> None:
        self._plan, self._file, self._name, self._life, self._log_file = plan, file, name, life, log_file

    async def main(self, parent: Parent, _: asyncio.TaskGroup) -> None:
        with self._log_file.open("ab") as log:  # what a behaviour prints goes to the log, as under systemd
            for descriptor in (1, 2):
                os.dup2(log.fileno(), descriptor)
        sys.stdout = sys.stderr  # which has no buffer to lose when the process exits
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, parent.gone.set)

        link = NodeLink(self._plan, self._name, self._life, parent)
        process = RobotProcess(self._file, self._name, link.inbox, link.report_step)
        if not (settings := self._plan.nodes[self._name]).is_anchor:
            warm_up(settings)  # copies the pages that a step writes to, which would make the first late
        link.listen()  # it finds its peers by the fleet file, as a robot does
        bus = self._file.fleet.addresses[self._name].endpoint
        parent.send(NodeReady(bus, local_endpoints(self._file, self._name)))
        link.clock_offset = await link.start
        await asyncio.sleep(link.clock_offset - time.monotonic())
        try:
            await _live(process)
        finally:
            link.report_world()
            if parent.gone.is_set():  # it was told to end, as `covey node` is by a signal
                RunningMark(self._file.recordings, self._name).remove()


async def _live(process: RobotProcess) -> None:
    deadline = time.monotonic() + BIND_TIMEOUT
    while True:
        try:
            return await process.live()
        except CannotBind:
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(BIND_AGAIN)
