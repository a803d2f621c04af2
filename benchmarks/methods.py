"""Runs every `filter.method` on `dlr_swarm`, beside the bound, with the published filters at their best."""

from typing import get_args

import numpy as np

from benchmarks.harness import OUT, check, on_all_cores, table
from benchmarks.plots import plot_errors
from benchmarks.simulated import bound, comparisons, rmse, simulated, spread
from covey.agents.settings import BuiltInMethod

METHODS = get_args(BuiltInMethod)
PUBLISHED = ("published", "published_no_mapping")
FACTORS = (1, 3, 6, 12)  # on the process noise, of which the paper says nothing
STATED = {"velocity": 0.045, "gyro": 0.0045}
SETTINGS = {
    "as shipped, from second 50": (),
    "start-up: the first 20 s": ("duration=20", "score.from=0"),
    "far from the anchors: a reach of 45 m": ("radio.reach=45",),
}


def run(method, seed, factor=1, *overrides):
    noise = [f"filter.noise.{key}={factor * value:g}" for key, value in STATED.items() if factor != 1]
    return simulated("dlr_swarm", seed, *([] if method == "dpf" else [f"filter.method={method}"]), *noise, *overrides)


def best_factors(seed, *overrides):
    """Return the process noise at which each published filter does best, on a seed that is not scored."""
    found = on_all_cores(run, [(method, seed, factor, *overrides) for method in PUBLISHED for factor in FACTORS])
    errors = {job[0:3:2]: report["metrics"]["position_rmse"] for job, report in found.items()}
    return {method: min(FACTORS, key=lambda factor: errors[method, factor]) for method in PUBLISHED}


def compare_mapping(seeds):
    """Print whether uncertainty mapping helps, with each filter at its best process noise."""
    rows = []
    for name, overrides in SETTINGS.items():
        errors, factors = [], best_factors(max(seeds) + 1, *overrides)
        for method, factor in factors.items():
            found = on_all_cores(run, [(method, seed, factor, *overrides) for seed in seeds])
            errors.append(np.array([report["metrics"]["position_rmse"] for report in found.values()]))
        cells = [f"{spread(own)}, at {factor} times" for own, factor in zip(errors, factors.values(), strict=True)]
        rows.append([name, *cells, spread(errors[1] / errors[0])])
    table(["setting", "with mapping, m", "without, m", "without over with"], rows)


def main(seeds):
    factors = best_factors(max(seeds) + 1)
    found = on_all_cores(run, [(method, seed, factors.get(method, 1)) for seed in seeds for method in METHODS])
    reports = {job[:2]: report for job, report in found.items()}
    bounds = [bound("dlr_swarm", seed) for seed in seeds]

    def figures(method, metric):
        return np.array([reports[method, seed]["metrics"][metric] for seed in seeds])

    rows = [["the bound", spread([rmse(*found, 50) for found in bounds]), "", ""]]
    for method in METHODS:
        position, attitude, inside = (figures(method, name) for name in ("position_rmse", "attitude_rmse", "inside_95"))
        name = f"`{method}`" + (f", at {factors[method]} times the process noise" if method in factors else "")
        rows.append([name, spread(position), spread(attitude), spread(100 * inside, 0)])
    table(["method", "position, m", "attitude, rad", "inside the ellipsoid, %"], rows)

    compare_mapping(seeds)
    ours, mapped = figures("dpf", "position_rmse"), figures("published", "position_rmse")
    check("published at its best, over dpf", spread(mapped / ours), "over 1 on every seed", min(mapped / ours) > 1)

    light, inside = figures("ekf", "position_rmse"), figures("ekf", "inside_95")
    check("ekf over dpf", spread(light / ours), "at most 1.2 on every seed", max(light / ours) <= 1.2)
    check("ekf inside its ellipsoid, %", spread(100 * inside, 0), "at least 88 on every seed", min(inside) >= 0.88)

    curves = {method: [one.error for seed in seeds for one in comparisons(reports[method, seed])] for method in METHODS}
    curves["the bound"] = [agent for _, errors in bounds for agent in errors.swapaxes(0, 1)]
    squares = {name: (np.array(errors) ** 2).sum(axis=2) for name, errors in curves.items()}
    plot_errors(
        OUT / "dlr_swarm.png", f"dlr_swarm: 25 agents, {len(seeds)} seeds", bounds[0][0], {"position RMSE, m": squares}
    )
