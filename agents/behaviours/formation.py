"""The behaviour `formation`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from covey.agents.behaviours.interface import Behaviour, Relative, Robot
from covey.agents.events import Drive
from covey.files.settings import Settings
from covey.files.units import Count, Metres, Radians
from covey.fusion.kernels.arrays import Array

RESPONSE = 1.5  # s; the time in which a robot means to close its distance to its slot
TURN_RESPONSE, MAX_TURN_RATE = 0.5, 1.5  # s, rad/s
CRAWL = 0.1  # m/s, under which the way that it wants to go turns it less and less
CRUISE = 0.5  # of a robot's speed, which leaves it the rest to catch up with
ASSEMBLED = 0.8  # m; the formation slows to a stand as its worst robot gets this far from its slot
SIGMAS = 3.0  # of a neighbour's place, by which the clearance widens
BRAKING = 2.0  # s in which a robot may close the gap to a neighbour, which may be closing it too


class FormationOptions(Settings):
    """The keys of `options` under `formation`."""

    columns: Count = Field(2, ge=1, le=1000)
    spacing: Metres = Field(2.0, gt=0, le=1000)
    clearance: Metres = Field(0.5, ge=0, le=1000)
    bend: Radians = Field(0.5, ge=0, le=1.2)
    wavelength: Metres = Field(25.0, ge=1, le=1e5)


class Formation(Behaviour):
    """Holds a grid with the team, and takes it along a winding course. There is no leader, and no message.

    The slots go by the order of the team. The grid is centred on the robots that are there, and its course is a
    function of that centre, so that all who share a frame agree on both. The bends keep the headings observable.
    """

    def __init__(self) -> None:
        self._waiting: str | None = None
        self._last_seen: dict[str, Array] = {}

    def step(self, robot: Robot) -> Drive | None:
        options = FormationOptions(**robot.options)
        slots, obstacles = grid(robot.team, options), self._obstacles(robot)
        places = {name: robot.to_frame(one.position) for name, one in robot.relative.items() if name in slots}
        missing = sorted(slots.keys() & robot.unplaced.keys() - places.keys())
        if not robot.knows_pose or missing or not places:
            self._waiting = f"it looks for {', '.join(missing) or 'its team'}"
            # A majority stands, which makes it a fixed body for the rest to find.
            return None if robot.knows_pose and len(places) + 1 > len(missing) > 0 < len(places) else robot.probe()

        self._waiting, places[robot.name] = None, robot.position[:2]
        wanted = _velocity(robot, places, slots, options)
        return _steered(robot.to_body(robot.position[:2] + wanted), obstacles, options.clearance, robot.speed)

    def report(self) -> dict[str, Any]:
        return {"waiting": self._waiting} if self._waiting else {}

    def _obstacles(self, robot: Robot) -> list[Relative]:
        """Return the neighbours, and those that have fallen silent where they were last."""
        if robot.frame_change:
            self._last_seen = {name: robot.frame_change.transform.apply(at) for name, at in self._last_seen.items()}
        self._last_seen |= {name: robot.to_frame(one.position) for name, one in robot.relative.items()}
        silent = [at for name, at in self._last_seen.items() if name not in robot.relative]
        return [*robot.relative.values(), *(Relative(robot.to_body(at), CRAWL**2 * np.eye(2)) for at in silent)]


def slot_of(name: str, team: Sequence[str], options: Mapping[str, Any]) -> Array:
    return grid(team, FormationOptions(**options))[name]


def grid(team: Sequence[str], options: FormationOptions) -> dict[str, Array]:
    """Return each robot's slot, as ahead and left."""
    return {name: -options.spacing * np.array(divmod(index, options.columns), float) for index, name in enumerate(team)}


def _velocity(robot: Robot, places: dict[str, Array], slots: dict[str, Array], options: FormationOptions) -> Array:
    """Return the velocity in the frame that brings the robot to its slot, and keeps it there as the grid moves."""
    here = np.array([complex(*place) for place in places.values()])
    offsets = np.array([complex(*slots[name]) for name in places])
    centre, offsets, own = here.mean(), offsets - offsets.mean(), list(places).index(robot.name)
    phase = math.tau * centre.real / options.wavelength
    course = np.exp(1j * options.bend * math.sin(phase))
    misses = centre + course * offsets - here
    speed = CRUISE * robot.speed * max(1 - abs(misses).max() / ASSEMBLED, 0.0)
    turn_rate = options.bend * math.cos(phase) * math.tau / options.wavelength * speed * course.real
    velocity = course * (speed + 1j * turn_rate * offsets[own]) + misses[own] / RESPONSE
    velocity *= min(robot.speed / max(abs(velocity), 1e-9), 1.0)
    return np.array([velocity.real, velocity.imag])


def _steered(wanted: Array, obstacles: list[Relative], clearance: float, top_speed: float) -> Drive:
    """Return a command for wheels that do not slide. It steers round obstacles, and never closes a gap fast."""
    ways = []
    for place, covariance in obstacles:
        distance, sigma = math.hypot(*place[:2]), math.sqrt(covariance[0, 0] + covariance[1, 1])
        ways.append(((distance - clearance - SIGMAS * sigma) / BRAKING, place[:2] / max(distance, 1e-9)))
    for allowed, way in sorted(ways, key=lambda one: -one[0]):  # the nearest has the last word
        if (excess := wanted @ way - allowed) > 0:
            right = np.array([way[1], -way[0]])
            wanted = wanted + excess * ((right if wanted @ right > -CRAWL else -right) - way)
    angle, size = math.atan2(wanted[1], wanted[0]), min(math.hypot(*wanted), top_speed)
    speed = min(
        [size * max(math.cos(angle), 0.0) ** 2, *(max(limit, 0.0) / way[0] for limit, way in ways if way[0] > 0)]
    )
    turn = min(max(angle / TURN_RESPONSE, -MAX_TURN_RATE), MAX_TURN_RATE) * min(size / CRAWL, 1.0)
    return Drive((float(speed), 0.0, 0.0), (0.0, 0.0, turn))
