"""`covey smooth` against the online filter, and `covey tune` against known noise, with the default settings."""

import math
import statistics
import tempfile
import time

import covey
from benchmarks.harness import DATA, check, on_all_cores, table
from covey.experiments.evaluation.smoothing.dataset import read_recorded
from covey.experiments.evaluation.smoothing.folder import scores, smooth
from covey.experiments.evaluation.smoothing.tuning import Tuning
from covey.viewer.result import open_result

TARGET, TUNED_WITHIN, MAX_SEEDS = 0.8, 2.0, 5
NOISE = {"range": 0.1, "velocity": 0.02, "gyro": 0.02}
HALL = {
    "motion": "planar",
    "duration": 120,
    "noise": NOISE,
    "anchors": {"a1": [0, 0, 2], "a2": [20, 0, 2], "a3": [20, 15, 2], "a4": [0, 15, 2], "a5": [10, -3, 2]},
    "agents": {"count": 3, "speed": 0.5, "area": [[2, 2, 0], [18, 13, 0]], "confined": True},
    "score": {"from": 10},
}
CASES = {
    "clean": {},
    "blocked": {"errors.blocked": 0.3},
    "slip": {"errors.slip": 0.15},
    "bump": {"faults": [{"at": 60, "carry": "a2", "by": [0.4, 0, 0]}]},
    "uncalibrated": {
        "errors": {"range_scale": 0.03, "speed_scale": 0.1, "gyro_bias": [0, 0, 0.01]},
        "radio.delay_spread": 0.15,
    },
    "lasting bias": {"errors.link_bias": 0.1},
    "survey": {"errors.survey": 0.1},
    "blocked, slip and bump": {
        "errors": {"blocked": 0.3, "slip": 0.15},
        "faults": [{"at": 60, "carry": "a2", "by": [1.5, 0, 0]}],
    },
}
LOGS = [
    *(f"logs/husky_{number}" for number in range(5)),
    *(f"logs/{name}" for name in ("iasl_1", "isas_walk1", "cf_circle_xy", "cf_circle_xy_fast", "cf_sine_xyz")),
    *(f"logs/{name}" for name in ("hanyang_1", "hanyang_3", "plaza1", "labyrinth", "tiers")),
    "MRCLAM_Dataset6",
]


def measure(name, seed):
    """Return the online and the smoothed metrics, and the processor time of the smoothing."""
    with tempfile.TemporaryDirectory() as scratch:
        if name in CASES:
            folder = covey.simulate(HALL, CASES[name] | {"seed": seed}, out=scratch, plots=False).folder
        else:
            folder = covey.replay(DATA / name, out=scratch, plots=False).folder
        began = time.process_time()
        recorded = read_recorded(folder)
        smoothed, since = smooth(recorded), open_result(folder).settings.score.start
        took = time.process_time() - began
        return *(scores(folder, recorded, poses, since)[None] for poses in (recorded.online, smoothed.poses)), took


def tuned(factor, seed):
    told = {key: factor * value for key, value in NOISE.items()}
    with tempfile.TemporaryDirectory() as scratch:
        folder = covey.simulate(HALL, {"seed": seed, "filter.noise": told}, out=scratch, plots=False).folder
        learnt = Tuning(read_recorded(folder)).noise()
    return {key: learnt.get(key, told[key]) / NOISE[key] for key in NOISE}


def pooled(runs):
    """Return the online and the smoothed RMS error, with each run counted alike."""
    return [math.sqrt(statistics.mean(run[side]["position_rmse"] ** 2 for run in runs)) for side in (0, 1)]


def show(heading, runs_of):
    rows = []
    for name, runs in runs_of.items():
        online, smoothed = pooled(runs)
        inside, took = statistics.mean(run[1]["inside_95"] for run in runs), statistics.mean(run[2] for run in runs)
        cells = (
            f"{online:.3f} m",
            f"{smoothed:.3f} m",
            f"{smoothed / online:.2f}",
            f"{100 * inside:.0f} %",
            f"{took:.0f} s",
        )
        rows.append([name.removeprefix("logs/"), *cells])
    table([heading, "online", "smoothed", "ratio", "inside 95 %", "processor time"], rows)


def judge(what, runs):
    online, smoothed = pooled(runs)
    check(f"smoothing, {what}", f"{smoothed / online:.2f} × online", f"{TARGET} ×", smoothed <= TARGET * online)


def main(seeds):
    seeds = seeds[:MAX_SEEDS]
    found = on_all_cores(measure, [(name, seed) for name in CASES for seed in seeds])
    by_case = {name: [found[name, seed] for seed in seeds] for name in CASES}
    show("simulated", by_case)
    for name, runs in by_case.items():
        judge(name, runs)

    ratios = on_all_cores(tuned, [(factor, seed) for factor in (0.2, 5) for seed in seeds]).values()
    for key in NOISE:
        low, high = (extreme(one[key] for one in ratios) for extreme in (min, max))
        figure, met = f"{low:.2f} to {high:.2f} × the truth", low >= 1 / TUNED_WITHIN and high <= TUNED_WITHIN
        check(f"tuned {key}, stated five times off", figure, f"within {TUNED_WITHIN:g} ×", met)

    if not DATA.is_dir():
        check("smoothing, real recordings", "not measured; set COVEY_DATA", "see docs/benchmarks.md", False)
        return
    found = on_all_cores(measure, [(name, 1) for name in LOGS])
    show("recording", {name: [found[name, 1]] for name in LOGS})
    judge("real recordings pooled", list(found.values()))
