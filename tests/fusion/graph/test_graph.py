import gtsam
import numpy as np
import pytest

from benchmarks.merge_cases import Whole, cut, drive, edge, random_pose, solved
from covey.fusion.graph.marginals import covariance, sample_marginals
from covey.fusion.graph.merging import merge
from covey.fusion.graph.poses import adjoint, inverse, logarithm
from covey.fusion.graph.solver import Solver
from covey.recording.robot_graphs import read_robot_graphs

ACROSS = [(name, name + 200) for name in range(0, 200, 8)]


def merged(case):
    """The result, its RMSE, and the links that it kept."""
    read = read_robot_graphs(case.robots, case.links)
    result = merge(read.graph, Solver(read.graph), lambda *_: None)
    kept = {read.edges[link][:3] for link in np.flatnonzero(result.used & read.graph.is_link)}
    return result, case.rmse(read.graph.guesses[0] @ inverse(result.poses[0]) @ result.poses), kept


def misplaced(whole, pairs, seed):
    """Links that all agree on one wrong frame."""
    frame = random_pose(np.random.default_rng(seed), whole.size, 50)
    poses = [inverse(whole.optimum[a]) @ frame @ whole.optimum[b] for a, b in pairs]
    return [edge(*pair, pose, whole.edges[0].information, whole.size) for pair, pose in zip(pairs, poses, strict=True)]


def test_the_geometry_is_gtsams():
    random, order = np.random.default_rng(1), [3, 4, 5, 0, 1, 2]
    poses = np.array([np.eye(4), *(random_pose(random, 6, 10) for _ in range(50))])
    natives = [gtsam.Pose3(pose) for pose in poses]
    assert np.allclose(logarithm(poses, 6)[:, order], [gtsam.Pose3.Logmap(pose) for pose in natives])
    assert np.allclose(adjoint(poses, 6)[:, order][:, :, order], [pose.AdjointMap() for pose in natives])


@pytest.mark.parametrize("size", [3, 6])
def test_the_draws_have_the_marginal_covariance(tmp_path, size):
    poses = drive(tmp_path / "a.g2o", 1, size, 100, [(5, 95)]).optimum
    graph, edges = read_robot_graphs([tmp_path / "a.g2o"], None).graph, np.arange(100)
    errors = sample_marginals(graph, poses, edges, edges[:0], np.random.default_rng(1)).errors
    drawn, exact = covariance(adjoint(inverse(poses), size) @ errors), Solver(graph).covariances(poses, edges, 0)
    ratios = np.linalg.eigvals(np.linalg.solve(exact[50], drawn[50])).real
    assert ratios.min() > 0.55 and ratios.max() < 1.6


@pytest.mark.parametrize(("size", "false_share"), [(3, 0), (3, 0.75), (6, 0.75)])
def test_a_ring_of_single_links_closes_over_metres_of_drift(tmp_path, size, false_share):
    case = cut(drive(tmp_path / "all.g2o", 1, size, 1200, [(10, 1190)]), tmp_path, 1, false_share)
    result, rmse, kept = merged(case)
    reckoned = read_robot_graphs(case.robots, case.links).graph.guesses
    assert np.linalg.norm((reckoned - case.optimum)[result.pieces == 0, :3, 3], axis=1).max() > 0.5
    assert kept == {link[:3] for link in case.true} and rmse < 0.01 and not result.ambiguities


@pytest.mark.parametrize("factor", [1e-4, 1, 10])
def test_misstated_information_changes_nothing(tmp_path, factor):
    whole = drive(tmp_path / "all.g2o", 2, 3, 400, ACROSS)
    edges = [one._replace(information=tuple(factor * entry for entry in one.information)) for one in whole.edges]
    case = cut(Whole(3, edges, whole.optimum), tmp_path, 2, 0.5, robots=2)
    _, rmse, kept = merged(case)
    assert kept == {link[:3] for link in case.true} and rmse < 0.01


def test_a_false_run_that_outvotes_the_truth_is_ambiguous(tmp_path):
    whole = drive(tmp_path / "all.g2o", 3, 3, 400, ACROSS[4:-4])
    run = misplaced(whole, [(name, name + 250) for name in range(50, 90)], 3)
    case = cut(whole, tmp_path, 3, robots=2, more_false=run)
    (ambiguity,) = merged(case)[0].ambiguities
    assert ambiguity.support == len(run) and ambiguity.rival >= len(case.true) - 1


def test_one_link_ties_two_robots_unless_another_contradicts_it(tmp_path):
    whole = drive(tmp_path / "all.g2o", 4, 3, 200, [])
    result, rmse, _ = merged(cut(whole, tmp_path, 4, robots=2))
    assert rmse < 0.01 and result.unchecked.sum() == 1 and not result.ambiguities
    result, _, kept = merged(cut(whole, tmp_path, 4, robots=2, more_false=misplaced(whole, [(20, 180)], 4)))
    assert not kept and len(set(result.maps)) == 2 and len(result.ambiguities) == 1


def test_mit_reaches_its_optimum_whole_and_cut(data, tmp_path):
    path = data / "pose_graphs" / "MIT.g2o"
    whole, graph = solved(path), read_robot_graphs([path], None).graph
    assert graph.chi_squared(whole.optimum, np.arange(len(whole.edges))) == pytest.approx(41.207, abs=1e-3)
    assert merged(cut(whole, tmp_path, 1))[1] < 0.01


def test_intel_merges_with_most_links_false(data, tmp_path):
    case = cut(solved(data / "pose_graphs" / "intel.g2o"), tmp_path, 2, 0.8)
    result, rmse, kept = merged(case)
    assert kept <= {link[:3] for link in case.true} and rmse < 0.1 and not result.ambiguities
