"""`covey survey` on random layouts of six anchors, beside SciPy's robust least squares started at the truth."""

import itertools
import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from benchmarks.harness import check, table
from covey.fusion.survey.pairs import condense
from covey.fusion.survey.survey import Flexible, survey

LAYOUTS_PER_SEED = 10
NOISE, OUTLIERS, MAX_ERROR = 0.1, 0.1, 0.1


@dataclass(frozen=True)
class Case:
    readings: int = 50
    heights: bool = True
    tall: float = 3.0
    """The anchors stand up to this much above one another, m."""
    walls: bool = True
    """Whether they stand round the walls of a hall, or anywhere in it."""
    missing: int = 0
    blocked: int = 0
    bias: float = 0.0
    anchors: int = 6


CASES = {
    "round a hall": Case(),
    "anywhere in it": Case(walls=False),
    "10 readings a pair": Case(readings=10),
    "1 reading a pair": Case(readings=1),
    "2 pairs missing": Case(missing=2),
    "a pair blocked": Case(blocked=1),
    "2 pairs blocked": Case(blocked=2),
    "5 cm of bias in each pair": Case(bias=0.05),
    "no heights, all level": Case(heights=False, tall=0),
    "no heights, up to 3 m apart": Case(heights=False),
    "no heights, up to 15 m apart": Case(heights=False, tall=15),
}


def draw(case, random):
    """True places in a hall of 10 to 40 m by 10 to 25 m, and each pair's readings."""
    hall = random.uniform([10, 10], [40, 25])
    plan = random.uniform(-1, 1, (case.anchors, 2))
    if case.walls:
        angles = 2 * np.pi * (random.permutation(case.anchors) + random.uniform(0, 0.7, case.anchors)) / case.anchors
        plan = np.column_stack([np.cos(angles), np.sin(angles)])
        plan /= abs(plan).max(axis=1, keepdims=True)
    places = np.column_stack([plan * hall / 2, 0.5 + random.uniform(0, case.tall, case.anchors)])
    readings = {}
    pairs = random.permutation(list(itertools.combinations(range(case.anchors), 2)))[case.missing :].tolist()
    for index, (first, second) in enumerate(pairs):
        distance = np.linalg.norm(places[first] - places[second]) + case.bias * random.normal()
        distance += random.uniform(0.5, 5) * (index < case.blocked)
        # Half the outliers are echoes, and half have nothing to do with the distance.
        echoes, garbage = distance + random.uniform(0.3, 10, case.readings), random.uniform(0.1, 60, case.readings)
        outliers = np.where(random.random(case.readings) < 0.5, echoes, garbage)
        inliers = distance + NOISE * random.normal(size=case.readings)
        readings[first, second] = np.where(random.random(case.readings) < OUTLIERS, outliers, inliers)
    return places, readings


def errors_in_frame(found, truth, frame, heights):
    if heights:
        return np.linalg.norm(frame.place(truth[:, :2]) - frame.place(found[:, :2]), axis=1)
    ways_up = (np.linalg.norm(frame.place(truth) * [1, 1, up] - frame.place(found), axis=1) for up in (1, -1))
    return min(ways_up, key=np.sum)


def baseline(truth, readings, heights):
    ends = np.array([pair for pair, group in readings.items() for _ in group])
    ranges, axes = np.concatenate(list(readings.values())), 2 if heights else 3

    def placed(free):
        return np.column_stack([free.reshape(-1, axes), truth[:, axes:]])

    def residuals(free):
        return np.linalg.norm(placed(free)[ends[:, 0]] - placed(free)[ends[:, 1]], axis=1) - ranges

    return placed(least_squares(residuals, truth[:, :axes].ravel(), loss="soft_l1", f_scale=NOISE, max_nfev=50).x)


def trial(case, seed):
    """Each anchor's error and claimed radius, the baseline's worst error, whether it warned, and CPU seconds."""
    truth, readings = draw(case, np.random.default_rng(seed))
    began = time.process_time()
    try:
        found = survey(condense(case.anchors, readings, NOISE), truth[:, 2] if case.heights else None)
    except Flexible:
        return np.full(case.anchors, np.inf), np.full(case.anchors, np.inf), np.inf, True, time.process_time() - began
    seconds = time.process_time() - began
    errors, others = (
        errors_in_frame(places, truth, found.frame, case.heights)
        for places in (found.places, baseline(truth, readings, case.heights))
    )
    moving = np.arange(case.anchors) != found.frame.origin
    return (
        errors[moving],
        np.linalg.norm(found.radii, axis=1)[moving],
        others.max(),
        bool(found.movable) or not found.unique,
        seconds,
    )


def main(seeds):
    rows = []
    for label, case in CASES.items():
        trials = [trial(case, (seed, layout)) for seed in seeds for layout in range(LAYOUTS_PER_SEED)]
        errors, radii, others, warned, seconds = zip(*trials, strict=True)
        worst = np.array([one.max() for one in errors])
        within, inside = np.mean(worst <= MAX_ERROR), np.mean(np.concatenate(errors) <= np.concatenate(radii))
        shares = (within, np.mean(np.array(others) <= MAX_ERROR), inside, np.mean(warned))
        claimed = np.median([one.max() for one in radii])
        cells = [f"{np.median(worst):.3f} m", f"{claimed:.3f} m", *(f"{100 * share:.0f} %" for share in shares)]
        rows.append([label, *cells, f"{np.mean(seconds):.2f} s"])
        if label == "round a hall":
            figure = (
                f"all six within {MAX_ERROR} m in {100 * within:.0f} % of {len(trials)}; {worst.max():.3f} m at worst"
            )
            check("survey", figure, f"{MAX_ERROR} m", within >= 0.99)
        check(f"survey, {label}", f"{100 * inside:.1f} % inside the claimed radius", "90 % or more", inside >= 0.9)
    headings = [
        "worst anchor, median",
        "claimed",
        "all within 0.1 m",
        "SciPy from the truth",
        "inside",
        "warned",
        "CPU",
    ]
    table(["", *headings], rows)
