"""`physics: mujoco`: four-wheeled, skid-steered rovers on soft and bumpy ground.

Each wheel touches a plane of its own, which is laid along the ground beneath it before every step of the world. So the
ground has no edge and no facets, and a contact costs little. Rovers pass through each other, as kinematic robots do.
"""

import itertools
import math

import mujoco
import numpy as np

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import inverse, multiply, plus, put, quaternion, rotate, triple
from covey.scenarios.schema import Scenario
from covey.simulator.bodies import Bodies
from covey.simulator.ground import Terrain, random_waves, surface

TIME_STEP = 0.005  # s
RADIUS, WHEELBASE, TRACK = 0.1, 0.4, 0.5  # m
# Wheels that cannot steer resist a turn. A skid-steer's controller makes up for that as if its track were this wide.
STEERING_TRACK = TRACK + WHEELBASE**2 / TRACK
CHASSIS_MASS, WHEEL_MASS = 16.0, 1.0  # kg
MAX_RIM_SPEED = 3.0  # m/s
MOTOR_GAIN, MAX_TORQUE = 20.0, 6.0  # N m s; N m
GRIP = 0.7  # the coefficient of friction
FIRMNESS = 0.04  # MuJoCo's impratio; the lower, the faster soil gives way under a wheel that pushes it
DRAG = 20.0  # N s/m; what it takes to push through the soil
BUMP_LENGTHS, BUMP_SHARE = (0.6, 2.0), 0.5  # m; their slope, as a share of that of the ground
AT_REST = 0.5  # s without a command, after which the brakes hold a rover where it is

_HUBS = np.array([(ahead * WHEELBASE / 2, left * TRACK / 2, RADIUS) for ahead in (1, -1) for left in (1, -1)])


class Rovers(Bodies):
    """`position` and `attitude` stay the truth. What the world does to them reaches MuJoCo at the next move."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        count, random = len(self.position), np.random.default_rng([scenario.seed, *b"bumps"])
        self._floor, self._waves = self.position[:, 2].copy(), np.empty((0, 4))
        if isinstance(ground := self._terrain, Terrain):
            self._floor[:] = ground.floor
            self._waves = np.vstack([ground.waves, random_waves(BUMP_SHARE * ground.tilt, BUMP_LENGTHS, random)])

        self._model = mujoco.MjModel.from_xml_string(_model_xml(count))
        self._model.dof_damping.reshape(count, -1)[:, :3] = DRAG
        self._data = mujoco.MjData(self._model)
        # A row for each rover: its free joint, then its wheels.
        self._places, self._speeds = self._data.qpos.reshape(count, -1), self._data.qvel.reshape(count, -1)
        self._idle = np.full(count, np.inf)
        self._drop()

    def followed(self, commands: Array) -> Array:
        """Wheels go forward and turn about the vertical, as fast as their motors can."""
        commands[:, 1:5] = 0.0
        rim_speed = abs(commands[:, 0]) + abs(commands[:, 5]) * STEERING_TRACK / 2
        commands /= np.maximum(rim_speed / MAX_RIM_SPEED, 1.0)[:, None]
        return commands

    def move(self, dt: float, commands: Array) -> Array:
        ahead, turn = commands[:, 0] * self._scale_now(dt), commands[:, 5]
        self._idle = np.where(commands.any(axis=1), 0.0, self._idle + dt)
        before = quaternion(self.attitude.T.copy())

        # `noise.velocity` stands for what no model has. It comes on top, along the ground.
        wander = (self._noise * dt**0.5 * (ahead != 0))[:, None] * self._random.standard_normal((len(ahead), 2))
        self.position += np.transpose(rotate(before, triple([*wander.T, 0.0])))
        self._data.ctrl[:] = (
            (ahead[:, None] - turn[:, None] * np.sign(_HUBS[:, 1]) * STEERING_TRACK / 2) / RADIUS
        ).ravel()
        self._step(dt, held=self._idle > AT_REST)

        *half_turn, whole = multiply(inverse(before), quaternion(self.attitude.T))
        return np.asarray(np.transpose(half_turn) * np.copysign(2 / dt, whole)[:, None])

    def carry(self, index: int, shift: Array, turn: float) -> None:
        others = np.arange(len(self.position)) != index
        kept = self.position[others], self.attitude[others]
        super().carry(index, shift, turn)
        self.position[others], self.attitude[others] = kept
        self._drop(index)

    def slip(self) -> tuple[Array, Array]:
        """How fast each rover's rims go, and how much faster than that it moves ahead and to the left, m/s."""
        rims = RADIUS * self._speeds[:, 6:].mean(axis=1)
        ahead, left, _ = rotate(inverse(quaternion(self.attitude.T)), triple(self._speeds[:, :3].T))
        return rims, np.column_stack([ahead - rims, left])

    def _drop(self, which: int | slice = slice(None)) -> None:
        """Let rovers that were put on the smooth ground find their stand among its bumps."""
        held, speeds = np.ones(len(self.position), bool), self._speeds.copy()
        held[which], speeds[which], self._data.ctrl[:] = False, 0.0, 0.0
        places = self.position[:, :2].copy()
        self._speeds[:] = 0.0
        for _ in range(round(AT_REST / (4 * TIME_STEP))):
            self._step(4 * TIME_STEP, held)
            self.position[:, :2] = places
        self._speeds[:] = speeds

    def _step(self, dt: float, held: Mask) -> None:
        self._places[:, :3], self._places[:, 3], self._places[:, 4:7] = (
            self.position,
            self.attitude[:, 3],
            self.attitude[:, :3],
        )
        data = self._data
        _lay_planes(self.position, self.attitude, _HUBS, self._floor, self._waves, data.mocap_pos, data.mocap_quat)
        mujoco.mj_step(self._model, data, round(dt / TIME_STEP))
        if data.warning.number.any():  # it has put every rover back at the origin
            raise FloatingPointError("MuJoCo's simulation is unstable")
        free = ~held[:, None]
        np.copyto(self.position, self._places[:, :3], where=free)
        np.copyto(self.attitude, self._places[:, [4, 5, 6, 3]], where=free)
        self._speeds[held] = 0.0


@kernel
def _lay_planes(
    position: Array, attitude: Array, hubs: Array, floor: Array, waves: Array, places: Array, turns: Array
) -> None:
    for rover in range(len(position)):
        for wheel in range(len(hubs)):
            x, y, _ = plus(triple(position[rover]), rotate(quaternion(attitude[rover]), triple(hubs[wheel])))
            height, slope_x, slope_y = surface(x, y, waves)
            plane = rover * len(hubs) + wheel
            put(places[plane], (x, y, floor[rover] + height))
            # The shortest turn from straight up to the ground's normal, as w, x, y, z. MuJoCo normalises it.
            put(turns[plane], (1 + math.sqrt(1 + slope_x**2 + slope_y**2), slope_y, -slope_x, 0.0))


def _model_xml(count: int) -> str:
    wheels = [f"{rover}/{wheel}" for rover, wheel in itertools.product(range(count), range(len(_HUBS)))]
    planes = "".join(
        f'<body mocap="true"><geom name="soil {wheel}" type="plane" size="0 0 1"/></body>' for wheel in wheels
    )
    pairs = "".join(f'<pair geom1="soil {wheel}" geom2="{wheel}"/>' for wheel in wheels)
    motors = "".join(f'<velocity joint="{wheel}"/>' for wheel in wheels)
    return f"""
    <mujoco>
      <option timestep="{TIME_STEP}" integrator="implicitfast" cone="elliptic" impratio="{FIRMNESS}"/>
      <default>
        <geom contype="0" conaffinity="0"/>
        <pair friction="{GRIP} {GRIP}" solref="0.04 1"/>
        <velocity kv="{MOTOR_GAIN}" forcerange="{-MAX_TORQUE} {MAX_TORQUE}"/>
      </default>
      <worldbody>{"".join(map(_rover_xml, range(count)))}{planes}</worldbody>
      <contact>{pairs}</contact>
      <actuator>{motors}</actuator>
    </mujoco>"""


def _rover_xml(rover: int) -> str:
    """The body's origin is on the ground, amid the wheels."""
    wheels = "".join(
        f"""<body pos="{x} {y} {z}">
              <joint name="{rover}/{wheel}" axis="0 1 0" armature="0.1"/>
              <geom name="{rover}/{wheel}" type="sphere" size="{RADIUS}" mass="{WHEEL_MASS}"/>
            </body>"""
        for wheel, (x, y, z) in enumerate(_HUBS.tolist())
    )
    chassis = f'<geom type="box" pos="0 0 {1.3 * RADIUS}" size="0.25 0.17 0.05" mass="{CHASSIS_MASS}"/>'
    return f"<body><freejoint/>{chassis}{wheels}</body>"
