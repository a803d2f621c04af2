"""One step of 5,000 particles with 28 ranges, beside plain NumPy and the `particles` library; the EKF; `covey sim`."""

import json
import os
import shutil
import subprocess
import sys
import time
import venv
from pathlib import Path

import numpy as np

from benchmarks.harness import OUT, ROOT, check, command, result
from covey.fusion.filter.cloud import RESAMPLE_BELOW, Cloud
from covey.fusion.filter.dpf import BANDWIDTH
from covey.fusion.filter.measurement_models.range import RangeModel
from covey.fusion.filter.methods import make_filter
from covey.fusion.filter.state import ENSEMBLE_SIZE, RANGE_MEASUREMENT, Motion, Prior, Setup
from covey.fusion.kernels.rotations import IDENTITY
from tests.fusion.filter import reference

PARTICLES, STEPS, WARM_UP = 5000, 600, 100
DT, SIGMA, VELOCITY_NOISE, GYRO_NOISE, WANDER = 0.2, 4.0, 0.045, 0.0045, 0.1
PEER_ENVIRONMENT = ROOT / "build" / "particles"

_random = np.random.default_rng(1)
PEERS = _random.uniform(-50, 50, (28, 3))
PEER_SIGMA = np.array([0.0] * 4 + [0.3] * 24)
PRIOR = Prior(np.zeros(3), 1.0, IDENTITY, 0.1)
SETUP = Setup(PARTICLES, False, 0.0, (0.0, 0.0, 0.0), PEERS[:4], PRIOR, 0.03, GYRO_NOISE, VELOCITY_NOISE)
TRUTH = np.outer(np.arange(1, STEPS + 1), [DT * 0.2, 0, 0])
RANGES = np.linalg.norm(TRUTH[:, None] - PEERS, axis=2) + SIGMA * _random.standard_normal((STEPS, 28))


def timed(step):
    """Milliseconds per step, and the RMSE, which shows that the work was done."""
    seconds, means = [], []
    for ranges in RANGES:
        began = time.perf_counter()
        means.append(step(ranges))
        seconds.append(time.perf_counter() - began)
    return summary(seconds, means)


def summary(seconds, means):
    return 1000 * np.mean(seconds[WARM_UP:]), np.sqrt(((means - TRUTH)[WARM_UP:] ** 2).sum(axis=1).mean())


def range_measurements():
    ranges = np.zeros(len(PEERS), RANGE_MEASUREMENT)
    ranges["link"], ranges["fixed"], ranges["own"], ranges["peer"] = np.arange(len(PEERS)), PEER_SIGMA == 0, True, PEERS
    ranges["sigma"], ranges["bearing"], ranges["peer_root"] = SIGMA, np.nan, PEER_SIGMA[:, None, None] * np.eye(3)
    ranges["peer_perturbations"], ranges["peer_correlation_time"] = (
        np.random.default_rng(2).standard_normal((len(PEERS), 3, ENSEMBLE_SIZE)),
        20,
    )
    return ranges


def whole_step(method):
    """Everything that a method does: the posterior, and the ensemble, calibration and checks beside it."""
    estimator, ranges = make_filter(method, SETUP, np.random.default_rng(1)), range_measurements()
    motion = Motion(DT, (DT * 0.2, 0.0, 0.0), IDENTITY, 0.0, 0.0)

    def step(distances):
        ranges["distance"] = distances
        return estimator.step(motion, ranges).position

    return step


def numpy_step():
    """The particles alone: prediction, the mapped likelihood, the moments, and regularised resampling."""
    random, covariances = np.random.default_rng(1), PEER_SIGMA[:, None, None] ** 2 * np.eye(3)
    position, attitude = (
        random.standard_normal((PARTICLES, 3)),
        reference.exponential(random.normal(0, 0.1, (PARTICLES, 3))),
    )
    log_weights, sigmas = np.zeros(PARTICLES), np.repeat([VELOCITY_NOISE / DT**0.5, GYRO_NOISE * DT**0.5], 3)

    def step(distances):
        nonlocal position, attitude, log_weights
        noise = sigmas * random.standard_normal((PARTICLES, 6))
        position, velocity, attitude = reference.predict(position, attitude, DT, np.array([0.2, 0, 0]), IDENTITY, noise)
        log_weights += reference.mapped_log_likelihood(position, PEERS, distances, SIGMA, covariances)
        weights = reference.normalised(log_weights)
        deviations, mean, covariance = reference.moments(position, velocity, attitude, weights, IDENTITY)
        if 1 / (weights @ weights) < RESAMPLE_BELOW * PARTICLES:
            position, _, attitude = reference.resample(
                deviations, mean, covariance, weights, IDENTITY, BANDWIDTH, random
            )
            log_weights = np.zeros(PARTICLES)
        return mean[:3]

    return step


def coasting_step():
    """The model of `peer_particles.py`, on covey's kernels."""
    cloud, ranges = Cloud(PARTICLES, False, np.random.default_rng(1)), range_measurements()
    cloud.scatter(np.zeros(3), 1.0, IDENTITY, 0.0)
    model, state = RangeModel(SETUP), cloud.state()
    rows = model.linearise(ranges, state)
    rows["weight"], rows["cap"] = 1 / (2 * SIGMA**2), (100 * SIGMA) ** 2

    def step(distances):
        ranges["distance"] = distances
        cloud.coast(DT, WANDER)
        model.weigh(cloud, rows, ranges, state)
        cloud.summarise(RESAMPLE_BELOW, bandwidth=0.0)
        return cloud.position

    return step


def peer_library():
    python = PEER_ENVIRONMENT / "bin" / "python"
    if not python.exists():
        venv.create(PEER_ENVIRONMENT, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "particles"], check=True, capture_output=True)
    model = {
        "particles": PARTICLES,
        "dt": DT,
        "wander": WANDER,
        "sigma": SIGMA,
        "peers": PEERS.tolist(),
        "ranges": RANGES.tolist(),
    }
    script = Path(__file__).with_name("peer_particles.py")
    done = subprocess.run([python, script], input=json.dumps(model), capture_output=True, text=True, check=True)
    return summary(**json.loads(done.stdout))


def compare(what, ours, theirs, target):
    figure = f"{ours[0]:.3f} ms against {theirs[0]:.2f} ms, {theirs[0] / ours[0]:.1f} times"
    check(what, f"{figure}; RMSE {ours[1]:.2f} and {theirs[1]:.2f} m", f"{target} times", theirs[0] >= target * ours[0])


def main(seeds):
    compare("a whole dpf step, against NumPy", timed(whole_step("dpf")), timed(numpy_step()), 12)
    compare("a whole ekf step, against dpf", timed(whole_step("ekf")), timed(whole_step("dpf")), 1.5)
    compare("a six-state step, against particles", timed(coasting_step()), peer_library(), 8)

    result("warm", "sim", "dlr_swarm", "duration=1", reuse=False)
    one_core = (lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})) if sys.platform == "linux" else None
    began = time.perf_counter()
    subprocess.run(
        command("sim", "dlr_swarm", OUT / "timed", record=True), preexec_fn=one_core, capture_output=True, check=True
    )
    speed = 300 / (time.perf_counter() - began)
    size = sum(path.stat().st_size for path in (OUT / "timed" / "recording").iterdir())
    shutil.rmtree(OUT / "timed")
    check(
        "covey sim dlr_swarm on one core",
        f"{speed:.1f} times real time, recording {size / 1e6:.0f} MB",
        "4 times",
        speed >= 4,
    )
