"""`covey node`: the shell of an emulation, on the machine's own clock, devices and network."""

import asyncio
import contextlib
import gc
import math
import secrets
import signal
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import structlog
import uvloop
import zmq

from covey import __version__
from covey.agents.behaviours.host import STOP
from covey.agents.events import Drive, Pose
from covey.bus.link_model import Inbox
from covey.bus.transport import ANY_LOOPBACK_PORT, SILENCE
from covey.deploy.fleet import FleetFile
from covey.recording.rotation import RotatingWriter, parts_of
from covey.runtime.life import Birth, Life
from covey.runtime.logs import log_to_stderr
from covey.runtime.peers import keep_following
from covey.runtime.shell import Shell, Step, Wiring
from covey.runtime.systemd import notify
from covey.runtime.warm_up import warm_up
from covey.sensors import local_messages

if TYPE_CHECKING:
    from covey.runtime.ros.bridge import RosBridge

POSE_LOG_PERIOD = 10.0  # s
LOOK_PERIOD = 1.0  # s between two looks at a behaviour's report

log = structlog.get_logger()


class CannotBind(Exception):
    pass


class MonotonicClock:
    """Setting the machine's date, as Wi-Fi does, leaves it alone."""

    def now(self) -> float:
        return time.monotonic()

    def wall_seconds_until(self, t: float) -> float:
        return max(t - time.monotonic(), 0.0)


class RobotProcess:
    def __init__(
        self,
        file: FleetFile,
        name: str,
        inbox: Inbox | None = None,
        after_step: Callable[[Shell, Life, Step], None] | None = None,
    ) -> None:
        """Raise InputError for all that can be known before it starts.

        A rehearsal passes an `inbox` with a link model in it, and watches the node through `after_step`.
        """
        self._inbox, self._after_step = inbox or Inbox(name), after_step
        self._file, self._name, self._member = file, name, (member := file.member(name))
        self._settings, self._clock = file.settings(name), MonotonicClock()
        file.check_code([name])
        file.require_extras(name)
        self._wiring = Wiring(
            devices=list(file.devices(name).values()),
            radio_names=file.radio_names(name),
            bus=file.fleet.addresses[name].to_bind,
            local_in=member.local.input if member.local else ANY_LOOPBACK_PORT,
            local_out=member.local.out if member.local else ANY_LOOPBACK_PORT,
            keys=file.keys(name),
            has_gyro=member.has_gyro,
        )
        self._ros: RosBridge | None = None
        self._ready = self._complained = False
        self._next_pose_log = self._next_look = -math.inf

    def run(self) -> int | None:
        """Until a signal, whose number it returns."""
        log_to_stderr(self._name)
        log.info("loading the kernels; a first start compiles them, for a minute or more", covey=__version__)
        if not self._file.fleet.is_encrypted:
            on_loopback = self._file.fleet.is_on_loopback
            (log.info if on_loopback else log.warning)("encryption is off", beyond_loopback=not on_loopback)
        warm_up(self._settings)
        gc.freeze()
        return uvloop.run(self._until_signal())

    async def _until_signal(self) -> int | None:
        loop, signals = asyncio.get_running_loop(), list[int]()
        living = asyncio.create_task(self.live())

        def stop(number: int) -> None:
            signals.append(number)
            notify("STOPPING=1")
            living.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # as under nohup
                loop.add_signal_handler(number, stop, number)
        with contextlib.suppress(asyncio.CancelledError):
            await living
        return next(iter(signals), None)

    async def live(self) -> None:
        with contextlib.ExitStack() as closing:
            # The life is closed last, so that a slow disk cannot delay the stop.
            last = closing.enter_context(contextlib.ExitStack())
            shell = closing.enter_context(contextlib.closing(self._bind()))
            self._join_ros(shell, closing)
            life = last.enter_context(contextlib.closing(self._begin_life()))
            closing.callback(lambda: log.info("stopped", **shell.counters(life)))
            local_in, local_out = shell.local_endpoints
            log.info("started", life=life.birth.life, bus=shell.bus_endpoint, local_in=local_in, local_out=local_out)

            async with asyncio.TaskGroup() as tasks:
                shell.start_reading(tasks)
                if self._ros:
                    tasks.create_task(self._ros.read(shell.take_from_robot))
                for name, address in self._file.fleet.addresses.items():
                    if name != self._name:
                        tasks.create_task(
                            keep_following(shell.subscriptions, name, address, partial(self._hears, life, name))
                        )
                first = life.birth.started + 1 / self._settings.filter.rate
                await shell.run(life, first, math.inf, partial(self._stepped, shell, life))

    def _bind(self) -> Shell:
        try:
            return Shell(self._wiring, self._clock, self._inbox)
        except zmq.ZMQError as error:
            raise CannotBind(f"{self._name} cannot listen: {error}; is it running already?") from None

    def _join_ros(self, shell: Shell, closing: contextlib.ExitStack) -> None:
        if self._member.ros:
            from covey.runtime.ros.bridge import RosBridge

            noise, per_step = self._settings.noise, math.sqrt(self._settings.filter.rate)
            self._ros = RosBridge(
                self._member.ros, noise.velocity * per_step, noise.gyro * per_step, shell.own_counters
            )
            closing.callback(self._ros.close)
            closing.callback(self._ros.send_drive, STOP)

    def _begin_life(self) -> Life:
        folder, megabytes = self._file.recordings, self._file.fleet.recording.megabytes
        number, now = 1 + max((life for life, _ in parts_of(folder, self._name)), default=0), self._clock.now()
        birth = Birth(
            node=self._settings,
            life=secrets.randbits(32),
            number=number,
            started=now,
            clock_offset=now,
            epoch=time.time(),
        )
        if not megabytes:
            return Life(birth, None)
        return Life(birth, RotatingWriter(folder, self._name, number, birth.model_dump(mode="json"), megabytes * 10**6))

    def _hears(self, life: Life, name: str) -> bool:
        return name in life.node.neighbours.heard_since(self._clock.now() - SILENCE)

    def _stepped(self, shell: Shell, life: Life, step: Step) -> None:
        notify("WATCHDOG=1" if self._ready else "READY=1")
        self._ready = True
        for action in step.actions:
            if isinstance(action, Pose):
                self._give_pose(shell, action, step.ended - action.t)
            elif isinstance(action, Drive) and self._ros:
                self._ros.send_drive(action)
        if self._after_step:
            self._after_step(shell, life, step)
        if step.due >= self._next_look:
            self._next_look = step.due + LOOK_PERIOD
            self._look_at_behaviour(life)

    def _look_at_behaviour(self, life: Life) -> None:
        if not self._complained and (error := life.node.behaviour_report().get("error")):
            self._complained = True
            log.error("the behaviour failed, so the robot is told to stand", cause=error)

    def _give_pose(self, shell: Shell, pose: Pose, age: float) -> None:
        estimate = pose.estimate
        told = {
            "position": estimate.position.tolist(),
            "orientation": list(map(float, estimate.attitude)),
            "cov": estimate.covariance.ravel().tolist(),
            "status": str(estimate.status),
            "velocity": estimate.velocity.tolist(),
            "attitude_sigma": estimate.attitude_sigma.tolist(),
            "frame": pose.frame,
            "t": pose.t,
        }
        shell.local_out.send(local_messages.encode_pose(told))
        if self._ros:
            self._ros.send_pose(pose, age)
        if pose.t >= self._next_pose_log:
            self._next_pose_log = pose.t + POSE_LOG_PERIOD
            sigma = round(math.sqrt(estimate.covariance.trace()), 3)
            log.info("pose", status=told["status"], position=estimate.position.round(3).tolist(), sigma=sigma)
