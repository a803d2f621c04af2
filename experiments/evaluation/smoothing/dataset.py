"""Gathers a result folder's recordings and online poses into the smoother's dataset. It never opens truth/."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covey.agents.agent import KNOWN_ATTITUDE, prior_of
from covey.agents.settings import Noise
from covey.experiments.evaluation.scoring.poses import read_poses
from covey.experiments.evaluation.smoothing.lives import LANDMARK, STEP, ReadLife
from covey.files.errors import FromNewerCovey, InputError
from covey.files.wording import abridged
from covey.fusion.filter.state import Prior, Status
from covey.fusion.kernels.arrays import Array, Mask, Records
from covey.fusion.kernels.rotations import quaternion
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.fusion.smoothing import inputs
from covey.fusion.smoothing.inputs import Dataset, Track
from covey.runtime.life import RecordedLife

MAX_ROBOTS = 64
MAX_MEASUREMENTS = 10_000_000  # in all, at about 200 bytes each while they are read
MAX_LANDMARKS = 300  # the most seen
SLACK = 1e-4  # s; the files' times are rounded
UNSURE = (Status.STARTING, Status.LOST, Status.AMBIGUOUS)
REACH_BACK, REACH_BACK_COASTING = (
    30.0,
    3.0,
)  # s for which a sure pose settles those before it, with odometry and without
YAW_SIGMA = 19  # its column
REMAKE = "make the result again, as with covey replay"


class OnlinePoses(NamedTuple):
    """One life's rows of poses/NAME.csv, in scenario time."""

    numbers: Array
    statuses: Any
    frames: Any
    unresolved: Mask
    """Where the filter was unsure, and did not settle soon enough for hindsight to help."""


@dataclass(frozen=True)
class Recorded:
    """A dataset, with what the smoother itself has no use for."""

    data: Dataset
    online: list[OnlinePoses]
    """For each track."""
    epoch: float
    noise: Noise
    """As the first robot was told it."""
    states_sigmas: bool
    notes: list[str]


def read_recorded(folder: Path) -> Recorded:
    notes: list[str] = []
    names: dict[str, int] = {}
    recordings = sorted(open_recordings(folder, notes), key=lambda life: (life.birth.node.name, life.birth.number))
    if not recordings:
        raise InputError(
            folder, "holds no recordings", notes[0] if notes else "make the result again, without --no-record"
        )
    if len({life.birth.node.name for life in recordings if not life.birth.node.is_anchor}) > MAX_ROBOTS:
        raise InputError(folder, f"has over {MAX_ROBOTS} robots, which are too many for one graph", "run fewer")

    lives, room = [ReadLife(life, names) for life in recordings], MAX_MEASUREMENTS
    for life, recording in zip(lives, recordings, strict=True):
        if any(len(life) > room for _ in life.read()):
            cause = f"holds over {MAX_MEASUREMENTS:,} measurements"
            raise InputError(folder, cause, "replay a part of it with --set duration=SECONDS, and take that result")
        room -= len(life)
        if not recording.complete:
            notes.append(f"{recording.file_name} is cut short or damaged, and was read as far as it goes")

    node, epoch = lives[0].birth.node, lives[0].birth.epoch
    agents = {life.birth.node.name for life in lives if life.reckoning is not None}
    files = {name: _read_online(folder / "poses" / f"{name}.csv", epoch) for name in agents}
    found = [(life, _during(life, files[life.birth.node.name])) for life in lives if life.reckoning is not None]
    if not (found := [(life, poses) for life, poses in found if len(poses.numbers)]):
        raise InputError(folder, "holds no pose of any robot that has a recording", REMAKE)
    if unrecorded := sorted({path.stem for path in folder.glob("poses/*.csv")} - agents):
        notes.append(f"left out for want of a recording: {abridged(unrecorded)}")

    tracks, frames = [_track(life, poses) for life, poses in found], [poses.frames[-1] for _, poses in found]
    tracks = _with_gauges(tracks, frames)
    anchors = {name: np.array(place) for name, place in node.anchors.items()}
    sites = {life: site for site, (life, _) in enumerate(found)}
    sites |= {life: len(tracks) + [*anchors].index(life.birth.node.name) for life in lives if life.reckoning is None}
    rows, landmarks = _between_sites(sites, names, tracks, frames, [*anchors])
    data = Dataset(node.motion == "planar", tracks, anchors, landmarks, _without_repeats(rows))
    return Recorded(
        data,
        [poses for _, poses in found],
        epoch,
        found[0][0].birth.node.noise,
        any(life.states_sigmas for life in lives),
        notes,
    )


def open_recordings(folder: Path, notes: list[str], nodes: Iterable[str] = ("*",)) -> Iterator[RecordedLife]:
    """Open the recordings of these nodes, or of all, and note those whose headers cannot be read."""
    for path in (path for name in nodes for path in sorted(folder.glob(f"recording/{name}.*.mcap"))):
        try:
            yield RecordedLife(path)
        except FromNewerCovey:
            raise
        except InputError as error:
            notes.append(f"{path.name} was left out, for it {error.args[1]}")


def _read_online(path: Path, epoch: float) -> OnlinePoses | None:
    if not path.exists():
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # of a file with no rows
            numbers, words = read_poses(path)
    except ValueError:
        raise InputError(path, "is damaged", REMAKE) from None
    usable = np.isfinite(numbers[:, :8]).all(axis=1) & numbers[:, 4:8].any(axis=1)
    numbers[:, 0] -= epoch
    return OnlinePoses(numbers[usable], words[usable, 0], words[usable, 1], np.zeros(usable.sum(), bool))


def _during(life: ReadLife, poses: OnlinePoses | None) -> OnlinePoses:
    poses = poses or OnlinePoses(np.empty((0, 1)), np.empty(0), np.empty(0), np.empty(0, bool))
    own = (poses.numbers[:, 0] > life.start + SLACK) & (poses.numbers[:, 0] <= life.end + SLACK)
    poses = OnlinePoses._make(part[own] for part in poses)
    return poses._replace(unresolved=unsettled(poses.numbers[:, 0], np.isin(poses.statuses, UNSURE), life.has_odometry))


def unsettled(t: Array, unsure: Mask, has_odometry: bool) -> Mask:
    """Return which poses are unsure, and are not followed soon enough by one that is sure."""
    sure = np.append(t[~unsure], np.inf)
    return np.asarray(sure[np.searchsorted(sure, t)] - t > (REACH_BACK if has_odometry else REACH_BACK_COASTING))


def _track(life: ReadLife, poses: OnlinePoses) -> Track:
    assert life.reckoning
    node, numbers, has_odometry = life.birth.node, poses.numbers, life.has_odometry
    believed = poses.frames == poses.frames[-1]
    for better in (
        ~np.isin(poses.statuses, UNSURE) | (poses.unresolved & (poses.statuses == Status.AMBIGUOUS)),
        (numbers[:, YAW_SIGMA] <= KNOWN_ATTITUDE) | (not has_odometry),
    ):
        believed = believed & better if (believed & better).any() else believed
    guess = inputs.Path(numbers[believed, 0], numbers[believed, 1:4], numbers[believed, 4:8])
    prior = prior_of(node) if node.is_placed and poses.frames[-1] == COMMON_FRAME else None
    noise = node.noise.velocity, node.noise.gyro
    return Track(node.name, *life.reckoning.result(), has_odometry, guess, prior, np.array(node.antenna), *noise)


def _with_gauges(tracks: list[Track], frames: list[str]) -> list[Track]:
    """Pin each frame but the common one at the start of the robot that it is named after, as it is online."""
    tracks = list(tracks)
    for frame in set(frames) - {COMMON_FRAME}:
        members = [site for site, own in enumerate(frames) if own == frame]
        owner = min(members, key=lambda site: not frame.startswith(f"{tracks[site].name}/"))
        position, attitude = tracks[owner].guessed(np.array([tracks[owner].start]))
        tracks[owner] = replace(tracks[owner], prior=Prior(position[0], 0.0, quaternion(attitude.as_quat()[0]), 0.0))
    return tracks


def _between_sites(
    sites: dict[ReadLife, int], names: dict[str, int], tracks: list[Track], frames: list[str], anchors: list[str]
) -> tuple[Records, int]:
    """Return the measurements whose two ends are known in one frame, in order of time, and the count of landmarks."""
    parts = [life.measurements() for life in sites]
    rows = np.concatenate(parts)
    rows["source"] = np.repeat(list(sites.values()), list(map(len, parts)))
    named, peers = rows["peer"].copy(), np.full(len(names), -1)
    for site, name in enumerate(anchors, len(tracks)):
        if name in names:
            peers[names[name]] = site
    rows["peer"] = peers[named]
    alive = np.ones(len(rows), bool)
    for site, track in enumerate(tracks):
        during = (rows["t"] >= track.start - SLACK) & (rows["t"] <= track.end + STEP)
        rows["peer"][during & (named == names.get(track.name, -1))] = site
        alive &= during | (rows["source"] != site)

    # A landmark is a site of its own in each frame from which it was seen.
    frame_of = np.unique([*frames, *[COMMON_FRAME] * len(anchors)], return_inverse=True)[1]
    of_landmark = np.isin(named, [number for name, number in names.items() if name.startswith(LANDMARK)])
    keys = (named + len(names) * frame_of[rows["source"]])[of_landmark]
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(-counts, kind="stable"))[which]
    source, peer = rows["source"], rows["peer"]
    usable = (peer >= 0) & (peer != source) & (frame_of[source] == frame_of[peer])
    usable &= np.minimum(source, peer) < len(tracks)
    rows["peer"][of_landmark], usable[of_landmark] = len(frame_of) + rank, rank < MAX_LANDMARKS
    rows = rows[usable & alive]
    return rows[np.argsort(rows["t"], kind="stable")], min(len(counts), MAX_LANDMARKS)


def _without_repeats(rows: Records) -> Records:
    """Drop each range that is exactly the link's last. A radio repeats its last value when it has no new one."""
    order = np.lexsort((rows["peer"], rows["source"]))
    fields = rows[["source", "peer", "distance"]][order]
    is_new = np.ones(len(rows), bool)
    is_new[order[1:]] = (fields[1:] != fields[:-1]) | np.isfinite(rows["bearing"][order[1:]])
    return rows[is_new]
