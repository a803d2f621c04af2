"""A robot's velocity and turn rate, in its body frame."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from covey.files.settings import SettingError
from covey.fusion.kernels.arrays import Array
from covey.recording.bags.settings import RobotTopics

UP = np.array([0.0, 0.0, 1.0])
MAX_LEAN = np.radians(25)  # an IMU whose gravity leans further, on average, is not mounted upright
MIN_GRAVITY = 0.5  # m/s², or g; with less, the driver has taken gravity out
MIN_TRAVEL = 0.1  # m

Mounts = Mapping[str, tuple[str, Sequence[float]]]


def velocities(table: Array) -> Array:
    """Get velocities from rows of time, twist and perhaps pose. Where the twist is empty, the pose is differenced."""
    if table.shape[1] == 7 or table[:, 1:7].any() or len(table) < 2:
        return table[:, :7]
    posed = table[np.append(True, np.diff(table[:, 0]) > 0) & (np.linalg.norm(table[:, 10:], axis=1) > 0.5)]
    if len(posed) < 2 or np.ptp(posed[:, 7:10], axis=0).max() < MIN_TRAVEL:
        return table[:, :7]
    return _differenced(posed)


def _differenced(table: Array) -> Array:
    attitudes = Rotation.from_quat(table[:, 10:])
    turns = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec()
    moves = (attitudes[:-1] * Rotation.from_rotvec(turns / 2)).inv().apply(np.diff(table[:, 7:10], axis=0))
    rates = np.hstack([moves, turns]) / np.diff(table[:, :1], axis=0)
    return np.column_stack([table[:, 0], np.vstack([rates, np.zeros(6)])])


def turn_rates(
    table: Array, name: str, robot: RobotTopics, mount: Rotation | None, planar: bool
) -> tuple[Array, list[str]]:
    """Get body turn rates, and notes, from rows of time, turn rate and acceleration. `mount` is from the bag's tf."""
    notes = []
    if robot.imu_mount is not None:
        mount = Rotation.from_euler("xyz", robot.imu_mount)
    gravity = np.median(table[:, 4:], axis=0)
    felt = gravity if mount is None else mount.apply(gravity)
    if np.linalg.norm(felt) > MIN_GRAVITY and felt @ UP < np.cos(MAX_LEAN) * np.linalg.norm(felt):
        axis = int(abs(felt).argmax())
        finding = f"{robot.imu} has {'-+'[int(felt[axis] > 0)]}{'xyz'[axis]} up"
        if mount is not None:
            notes.append(f"{finding} even after its mounting is applied: check robots.{name}.imu_mount")
        elif planar:
            mount = Rotation.align_vectors(UP, gravity)[0]
            notes.append(f"{finding}, so {name}'s turn rate is taken about gravity")
        else:
            cause = f"is missing: {finding}, and no static transform says how it is mounted"
            fix = "give its [roll, pitch, yaw] in the body frame, or set motion: planar"
            raise SettingError(("robots", name, "imu_mount"), cause, fix)
    return np.column_stack([table[:, 0], table[:, 1:4] if mount is None else mount.apply(table[:, 1:4])]), notes


def mount_between(mounts: Mounts, body: str, sensor: str) -> Rotation | None:
    """Return the sensor's attitude in the body frame, if static transforms join two different frames."""
    (body_root, body_attitude), (sensor_root, sensor_attitude) = _from_root(mounts, body), _from_root(mounts, sensor)
    return body_attitude.inv() * sensor_attitude if body != sensor and body_root == sensor_root else None


def _from_root(mounts: Mounts, frame: str) -> tuple[str, Rotation]:
    attitude = Rotation.identity()
    for _ in mounts:  # bounded, for a bad tree may loop
        if frame not in mounts or not 0.5 < np.linalg.norm(mounts[frame][1]) < 2:
            break
        frame, quaternion = mounts[frame]
        attitude = Rotation.from_quat(quaternion) * attitude
    return frame, attitude
