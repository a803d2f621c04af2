import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covey.experiments.evaluation.scoring.relative import PoseTrack, relative_metrics, time_to_common_frame

TIMES = np.arange(1, 11) / 5


def standing(places, attitudes):
    rows = np.column_stack([places, attitudes.as_quat()])
    return [np.column_stack([TIMES, np.tile(row, (len(TIMES), 1))]) for row in rows]


def tracks(poses, truths, frames=None):
    frames = frames or [["f"] * len(TIMES)] * len(poses)
    return {f"r{i}": PoseTrack(*parts) for i, parts in enumerate(zip(poses, np.array(frames), truths, strict=True))}


def test_the_figures_are_those_of_their_definitions():
    random = np.random.default_rng(1)
    true, real = 10 * random.random((5, 3)), Rotation.random(5, rng=random)
    frame = Rotation.random(rng=random)
    places = frame.apply(true + 0.1 * random.standard_normal((5, 3))) + 7
    attitudes = frame * Rotation.from_rotvec(0.05 * random.standard_normal((5, 3))) * real
    metrics = relative_metrics(tracks(standing(places, attitudes), standing(true, real)), 0.0, 0.2, planar=False)

    errors = [attitudes[i].inv().apply(places - places[i]) - real[i].inv().apply(true - true[i]) for i in range(5)]
    assert metrics["relative_rmse"] == pytest.approx(np.sqrt((np.array(errors) ** 2).sum() / 20))
    misfit = Rotation.align_vectors(true - true.mean(axis=0), places - places.mean(axis=0))[1]
    assert metrics["shape_rmse"] == pytest.approx(misfit / 5**0.5)


def test_a_mirror_image_does_not_fit_and_only_agents_of_one_frame_are_compared():
    true, level = np.array([[0, 0, 0], [6, 0, 0], [1, 4, 0]], float), Rotation.identity(3)
    mirrored, truths = standing(true * (1, -1, 1), level), standing(true, level)
    assert relative_metrics(tracks(mirrored, truths), 0.0, 0.2, planar=True)["shape_rmse"] > 2
    apart = tracks(mirrored, truths, [["f"] * 10, ["f"] * 10, ["g"] * 10])
    assert relative_metrics(apart, 0.0, 0.2, planar=True) == pytest.approx(
        {"relative_rmse": 0, "shape_rmse": 0}, abs=1e-6
    )
    assert time_to_common_frame(apart, 0.0, 0.2) is None


def test_the_frame_is_common_once_the_last_living_agent_is_in_it():
    poses = standing(np.eye(3), Rotation.identity(3))
    known = tracks(poses, poses, [["f"] * 10, ["g"] * 3 + ["f"] * 7, ["h"] * 10])
    known["r2"] = PoseTrack(poses[2][:6], np.array(["h"] * 6), None)  # it dies at 1.2 s
    assert time_to_common_frame(known, 0.0, 0.2) == pytest.approx(1.4)
