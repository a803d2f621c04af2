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
from types import FrameType
from typing import TYPE_CHECKING

import structlog
import uvloop
import zmq

from covey import __version__
from covey.agents.events import Pose
from covey.agents.node import Node
from covey.bus.link_model import Inbox
from covey.bus.transport import ANY_LOOPBACK_PORT, SILENCE
from covey.deploy.fleet import FleetFile
from covey.recording.rotation import RotatingWriter, parts_of
from covey.runtime import record_guard
from covey.runtime.life import Birth, Life
from covey.runtime.logs import log_to_stderr
from covey.runtime.operator.link import OperatorLink
from covey.runtime.operator.obedience import Obedience
from covey.runtime.operator.orders_file import OrdersFile
from covey.runtime.peers import log_hearing
from covey.runtime.restarts import RunningMark
from covey.runtime.ros.clock import SimulatorClock
from covey.runtime.ros.environment import adopt_ros_environment
from covey.runtime.shell import Clock, Shell, Step, Wiring
from covey.runtime.systemd import notify
from covey.runtime.warm_up import warm_up
from covey.runtime.watchdog import ENDING_SIGNALS, TIME_TO_END, Watchdog
from covey.sensors import local_messages

if TYPE_CHECKING:
    from covey.runtime.ros.bridge import RosBridge

POSE_LOG_PERIOD = 10.0  # s
HUNG_AFTER = 0.5  # s for which a step may go on after a signal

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
    """One node of a fleet, from its start to the signal that ends it."""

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
        self._settings = file.settings(name)
        self._clock: Clock = SimulatorClock() if member.ros and member.ros.sim_time else MonotonicClock()
        file.check_code([name])
        file.require_extras(name)
        if member.ros:
            adopt_ros_environment(file.folder)
        self._wiring = Wiring(
            devices=list(file.devices(name).values()),
            radio_names=file.radio_names(name),
            bus=file.bus_wiring(name),
            local_in=member.local.input if member.local else ANY_LOOPBACK_PORT,
            local_out=member.local.out if member.local else ANY_LOOPBACK_PORT,
            has_gyro=member.has_gyro,
            ros=member.ros.model_dump(mode="json") if member.ros else None,
            watchdog=not member.is_anchor,
        )
        self._trust = self._wiring.bus.keys.trust if self._wiring.bus.keys else None
        self._ros: RosBridge | None = None
        self._shell: Shell | None = None
        self._mark = RunningMark(file.recordings, name)
        self._ready = self._owns_signals = False
        self._next_pose_log = -math.inf

    def run(self) -> int | None:
        """Until a signal, whose number it returns."""
        log_to_stderr(self._name)
        log.info("loading the kernels; a first start compiles them, for a minute or more", covey=__version__)
        if not self._file.fleet.is_encrypted:
            on_loopback = self._file.fleet.is_on_loopback
            (log.info if on_loopback else log.warning)("encryption is off", beyond_loopback=not on_loopback)
        elif self._wiring.bus.trust is None and self._file.fleet.bus.datagrams != "never":
            log.warning("these keys have no fleet key, so there are no datagrams or beacons", fix="run covey deploy")
        warm_up(self._settings)
        gc.freeze()
        return uvloop.run(self._until_signal())

    async def _until_signal(self) -> int | None:
        loop, signals = asyncio.get_running_loop(), list[int]()
        living = asyncio.create_task(self.live())

        def stop(number: int, _: object) -> None:
            signals.append(number)
            notify("STOPPING=1")
            if not living.done():
                loop.call_soon_threadsafe(living.cancel)
                signal.setitimer(signal.ITIMER_REAL, HUNG_AFTER, HUNG_AFTER)

        # These are plain handlers, for those of the loop would wait for a behaviour that hangs.
        self._owns_signals = True
        signal.signal(signal.SIGALRM, self._interrupt_step)
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # as under nohup
                signal.signal(number, stop)
        with contextlib.suppress(asyncio.CancelledError):
            await living
        self._mark.remove()
        # What a behaviour has printed to a frozen terminal would keep Python from ending.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, TIME_TO_END)
        return next(iter(signals), None)

    def _interrupt_step(self, _: int, frame: FrameType | None) -> None:
        if self._shell and self._shell.is_stepping and frame:
            log.error("a step hangs, and is interrupted", place=f"{frame.f_code.co_filename}:{frame.f_lineno}")
            raise asyncio.CancelledError

    async def live(self) -> None:
        with contextlib.ExitStack() as closing:
            # The life is closed last, so that a slow disk cannot delay the stop.
            last = closing.enter_context(contextlib.ExitStack())
            obedience = Obedience(self._settings, self._trust, OrdersFile(self._file.recordings, self._name))
            self._shell = shell = closing.enter_context(contextlib.closing(self._bind()))
            if self._owns_signals and isinstance(shell.outlet, Watchdog):
                shell.outlet.hear_signals()
            self._join_ros(shell)
            life = last.enter_context(contextlib.closing(self._begin_life(obedience)))
            link = OperatorLink(shell, life, obedience, self._trust, self._clock.now, self._member.roles_on_ros)
            closing.callback(link.close)
            closing.callback(lambda: log.info("stopped", **shell.counters(life)))
            local_in, local_out = shell.local_endpoints
            log.info("started", life=life.birth.life, bus=shell.bus.endpoint, local_in=local_in, local_out=local_out)

            async with asyncio.TaskGroup() as tasks:
                shell.start_reading(tasks)
                if self._ros:
                    tasks.create_task(self._ros.read(shell.take_from_robot, self._clock))
                tasks.create_task(log_hearing(lambda: life.node.neighbours.heard_since(self._clock.now() - SILENCE)))
                first = life.birth.started + 1 / self._settings.filter.rate
                await shell.run(life, first, math.inf, partial(self._stepped, shell, life, link))

    def _bind(self) -> Shell:
        try:
            return Shell(self._wiring, self._clock, self._inbox)
        except zmq.ZMQError as error:
            raise CannotBind(f"{self._name} cannot listen: {error}; is it running already?") from None

    def _join_ros(self, shell: Shell) -> None:
        if self._member.ros:
            from covey.runtime.ros.bridge import RosBridge

            noise, per_step = self._settings.noise, math.sqrt(self._settings.filter.rate)
            sigmas, clashes = (
                (noise.velocity * per_step, noise.gyro * per_step),
                self._file.fleet.tf_clashes(self._name),
            )
            self._ros = RosBridge(self._member.ros, bool(clashes), sigmas, shell.own_counters)

    def _begin_life(self, obedience: Obedience) -> Life:
        folder, megabytes = self._file.recordings, self._file.fleet.recording.megabytes
        number, now = 1 + max((life for life, _ in parts_of(folder, self._name)), default=0), self._clock.now()
        settings = self._settings
        if (settings.start or settings.behaviour) and self._mark.put():
            log.warning("the last life was killed or crashed, so this one assumes no start")
            settings = settings.after_restart()
        birth = Birth(
            node=obedience.begin(settings),
            life=secrets.randbits(32),
            number=number,
            started=now,
            clock_offset=now,
            epoch=time.time(),
            signs=self._trust is not None,
        )
        sign = self._trust and partial(self._trust.identity.sign, record_guard.PURPOSE)
        if not megabytes:
            return Life(birth, None, sign)
        writer = RotatingWriter(folder, self._name, number, birth.model_dump(mode="json"), megabytes * 10**6)
        return Life(birth, writer, sign)

    def _stepped(self, shell: Shell, life: Life, link: OperatorLink, step: Step) -> None:
        notify("WATCHDOG=1" if self._ready else "READY=1")
        self._ready = True
        for action in step.actions:
            if isinstance(action, Pose):
                self._give_pose(shell, life.node, action, step.ended - action.t)
        link.after_step(step.actions)
        if self._after_step:
            self._after_step(shell, life, step)

    def _give_pose(self, shell: Shell, node: Node, pose: Pose, age: float) -> None:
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
            "neighbours": {
                name: {"position": place.tolist(), "cov": covariance.ravel().tolist()}
                for name, (place, covariance) in node.relative().items()
            },
        }
        if change := node.frame_change:
            rotation, shift = change.transform
            told["frame_change"] = {"old": change.old, "rotation": rotation.ravel().tolist(), "shift": shift.tolist()}
        shell.outlet.publish(local_messages.encode_pose(told))
        if self._ros:
            self._ros.send_pose(pose, age)
            self._ros.send_neighbours(node.relative(), age)
        if pose.t >= self._next_pose_log:
            self._next_pose_log = pose.t + POSE_LOG_PERIOD
            sigma = round(math.sqrt(estimate.covariance.trace()), 3)
            log.info("pose", status=told["status"], position=estimate.position.round(3).tolist(), sigma=sigma)
