"""Optimises a merged map once more, together with the landmarks that its poses have seen."""

import numpy as np

from covey.fusion.graph.gauss_newton import Optimum, gauss_newton
from covey.fusion.graph.pose_graph import Graph, Sightings
from covey.fusion.graph.poses import from_rows, inverse, to_rows
from covey.fusion.kernels.arrays import Array, Indices

STAGES, STEPS_PER_STAGE = 40, 3
CREDIBLE = 2.0  # chi² per residual, over which the optimum may be a local one


def with_landmarks(graph: Graph, poses: Array, edges: Indices, seen: Sightings) -> Optimum:
    """Where odometry has drifted too far for all sightings to be taken at once, the track is grown stage by stage."""
    at_once = gauss_newton(graph, poses, edges, seen)
    if at_once.has_converged and at_once.chi_squared < CREDIBLE * seen.axes * len(seen.poses):
        return at_once
    members, grown = np.unique(graph.ends[edges]), poses.copy()
    for last in np.unique(members[np.linspace(0, len(members) - 1, STAGES + 1).astype(int)[1:]]).tolist():
        early = np.zeros(len(graph.ends), bool)
        early[edges] = graph.ends[edges].max(axis=1) <= last
        reached = graph.components(early) == members[0]
        if len(early_edges := np.flatnonzero(early & reached[graph.ends[:, 0]])):
            solved = gauss_newton(graph, grown, early_edges, seen.made_from(reached)[0], STEPS_PER_STAGE).poses
            end, later = np.flatnonzero(reached)[-1], members[~reached[members]]
            solved[later] = solved[end] @ inverse(grown[end]) @ grown[later]
            grown = from_rows(to_rows(solved, graph.size))  # or rounding in the rotations would treble at each stage
    return min(at_once, gauss_newton(graph, grown, edges, seen), key=lambda one: one.chi_squared)
