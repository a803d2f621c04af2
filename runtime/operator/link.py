"""Joins a running node to its operator and to the fleet's trust."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from covey.agents.events import STOP, Action, Event, Pose, Received
from covey.agents.safety import StopReason
from covey.bus.identity import Trust
from covey.bus.transport import SILENCE
from covey.runtime.life import Life
from covey.runtime.operator.health import DeviceHealth, Diagnosis, Health
from covey.runtime.operator.obedience import Obedience
from covey.runtime.operator.relay import Relay
from covey.runtime.record_guard import RecordGuard
from covey.runtime.shell import Shell
from covey.sensors.samples import Gyro, Ranges, Scan

REMINDER = 5.0  # s after which the node is told its orders again, so that a later part of its recording has them
QUIET_TOPIC = 2.0  # s without a sample, after which a device behind ROS 2 is silent
_SAMPLES_OF = {"imu": Gyro, "radio": Ranges, "lidar": Scan}


class OperatorLink:
    """It screens what goes into each step, and speaks for the node after it."""

    def __init__(
        self,
        shell: Shell,
        life: Life,
        obedience: Obedience,
        trust: Trust | None,
        clock: Callable[[], float],
        on_topics: Sequence[str] = (),
    ) -> None:
        """`on_topics` has the roles of the devices whose samples come by ROS 2."""
        self._shell, self._life, self._obedience, self._clock = shell, life, obedience, clock
        self._relay = Relay(life.node.name, trust, obedience, shell.bus.send_control, shell.own_counters)
        self._guard = trust and RecordGuard(trust.verifier, self._relay.ask_who, shell.own_counters)
        self._on_topics, self._last_of = on_topics, defaultdict[type, float](lambda: -math.inf)
        self._pose: Pose | None = None
        self._has_news, self._told = False, -math.inf
        shell.bus.on_control, shell.screen = self._take_control, self._screen

    def after_step(self, actions: Sequence[Action]) -> None:
        now = self._clock()
        self._pose = next((action for action in actions if isinstance(action, Pose)), self._pose)
        if self._pose:
            self._relay.position = self._pose.estimate.position.tolist()
        peers = self._life.node.neighbours.peers
        self._relay.gossip(now, [(name, name in peers and peers[name].life) for name in self._shell.bus.heard()])
        if self._relay.owes_answer:
            health = self._health(now)
            self._relay.failure = health.failure
            self._relay.answer(now, self._life.birth.life, health)

    def close(self) -> None:
        self._relay.close()

    def _take_control(self, frame: bytes) -> None:
        now = self._clock()
        if self._relay.take(now, frame):
            self._has_news = True
            if self._obedience.standing.held:  # as the safety check will at the next step, and at each one after it
                self._shell.outlet.drive(*STOP, now, StopReason.OPERATOR)

    def _screen(self, now: float, events: list[Event]) -> list[Event]:
        if self._on_topics:
            self._last_of.update(dict.fromkeys(map(type, events), now))
        if guard := self._guard:
            events = [one._replace(data=guard.screen(*one)) if type(one) is Received else one for one in events]
        standing = self._obedience.standing
        if self._has_news or (now - self._told >= REMINDER and (standing.held or standing.options)):
            self._has_news, self._told = False, now
            return [self._obedience.event(now), *events]
        return events

    def _health(self, now: float) -> Health:
        node, report = self._life.node, self._life.node.behaviour_report()
        health = Health(
            status="anchor",
            stop_reason=node.stop_reason(),
            failure=f"its {report.get('failed', 'behaviour')} failed: {report['error']}" if "error" in report else None,
            devices=self._devices(now),
            peers=sorted(node.neighbours.heard_since(now - SILENCE)),
            diagnoses=[Diagnosis.model_validate(one) for one in node.diagnoses()],
        )
        if self._pose is None:
            return health
        _, frame, estimate = self._pose
        sigma = math.sqrt(estimate.covariance.diagonal()[: 2 if node.settings.on_ground else 3].sum())
        placed = {"status": str(estimate.status), "sigma": sigma, "position": tuple(self._relay.position)}
        return health.model_copy(update=placed | {"frame": frame})

    def _devices(self, now: float) -> list[DeviceHealth]:
        devices = []
        for driver in self._shell.drivers:
            state = driver.health()
            trouble = state.error if state.silent else state.warning
            devices.append(DeviceHealth(role=driver.codec.role, silent=state.silent, rate=state.rate, trouble=trouble))
        for role in self._on_topics:
            silent = now - self._last_of[_SAMPLES_OF[role]] > QUIET_TOPIC
            trouble = "nothing comes on its ROS 2 topic" if silent else None
            devices.append(DeviceHealth(role=role, silent=silent, trouble=trouble))
        return devices
