"""A node's process in an emulation: the ordinary shell, on a scaled clock and behind the link model."""

import asyncio
import contextlib
import math
from functools import partial
from pathlib import Path

import structlog

from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Parent
from covey.experiments.runners.emulation.control import NodeReady, ScaledClock
from covey.experiments.runners.emulation.crowding import give_way
from covey.experiments.runners.emulation.node_link import NodeLink
from covey.runtime.life import Birth, Life
from covey.runtime.shell import Shell, Wiring
from covey.runtime.warm_up import warm_up
from covey.scenarios.faults.timetable import SLACK

log = structlog.get_logger()


class NodeProcess:
    """One life of an emulated node. It steps from the supervisor's start until the scenario's end."""

    def __init__(self, plan: Plan, birth: Birth, wiring: Wiring, clock: ScaledClock, recordings: Path | None) -> None:
        self._plan, self._birth, self._wiring, self._recordings = plan, birth, wiring, recordings
        self._clock = ScaledClock(clock.speed, birth.clock_offset, clock.start)

    async def main(self, parent: Parent, tasks: asyncio.TaskGroup) -> None:
        give_way(len(self._plan.nodes))
        birth, offset, rate = self._birth, self._birth.clock_offset, self._birth.node.filter.rate
        link = NodeLink(self._plan, birth.node.name, birth.number, parent)
        link.clock_offset = offset

        with (
            contextlib.closing(Life(birth, self._recordings)) as life,
            contextlib.closing(Shell(self._wiring, self._clock, link.inbox)) as shell,
        ):
            if not birth.node.is_anchor:
                warm_up(birth.node)  # copies the pages that a step writes to, which would make the first late
            link.listen(shell.bus.follow)
            shell.start_reading(tasks)
            restarted = birth.started > offset
            for driver in () if restarted else shell.drivers:  # by a restart, one may have been unplugged
                await driver.opened.wait()
            local_in, local_out = shell.local_endpoints
            log.info(
                "started",
                life=birth.life,
                bus=shell.bus.endpoint,
                local_in=local_in,
                local_out=local_out,
                devices=self._wiring.devices,
            )
            parent.send(NodeReady(shell.bus.endpoint, shell.local_endpoints))
            self._clock.start = await link.start

            # A restarted node waits a whole period, so that it has ranges for its first pose.
            now = self._clock.now() - offset
            first = (math.ceil(now * rate - SLACK) + 1) / rate if restarted else 1 / rate
            try:
                await shell.run(
                    life, first + offset, self._plan.duration + offset, partial(link.report_step, shell, life)
                )
            finally:
                link.report_world()
                log.info("stopped", **shell.counters(life))
