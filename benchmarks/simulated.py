"""Simulated runs and their bounds, by seed."""

import hashlib

import numpy as np

from benchmarks.central_ekf import central_errors
from benchmarks.harness import OUT, result
from covey.experiments.evaluation.scoring.poses import compare, read_poses, read_truth
from covey.scenarios.loading.scenario import load_scenario


def _label(scenario, seed, overrides):
    return f"{scenario}-{hashlib.sha256(repr(overrides).encode()).hexdigest()[:6]}-{seed}"


def simulated(scenario, seed, *overrides):
    """The run's report, with its folder."""
    label = _label(scenario, seed, overrides)
    return result(label, "sim", scenario, f"seed={seed}", *overrides) | {"folder": OUT / label}


def comparisons(report):
    return [
        compare(read_poses(path)[0], read_truth(report["folder"] / "truth" / path.name), planar=False)
        for path in sorted((report["folder"] / "poses").glob("*.csv"))
    ]


def bound(scenario, seed, *overrides):
    """The central filter's step times and errors, on the same paths and samples."""
    path = OUT / f"bound-{_label(scenario, seed, overrides)}.npz"
    if not path.exists():
        np.savez(path, *central_errors(load_scenario(scenario, [f"seed={seed}", *overrides])))
    with np.load(path) as saved:
        return tuple(saved.values())


def rmse(times, errors, since):
    return float(np.sqrt((errors[times >= since - 1e-6] ** 2).sum(axis=2).mean()))


def spread(values, digits=2):
    """The mean, and the range."""
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"
