"""Runs every `filter.method` on `dlr_swarm`, beside the bound."""

from typing import get_args

import numpy as np

from benchmarks.harness import OUT, check, on_all_cores, table
from benchmarks.plots import plot_errors
from benchmarks.simulated import bound, comparisons, rmse, simulated, spread
from covey.agents.settings import BuiltInMethod

METHODS = get_args(BuiltInMethod)


def run(method, seed):
    return simulated("dlr_swarm", seed, *([] if method == "dpf" else [f"filter.method={method}"]))


def main(seeds):
    reports = on_all_cores(run, [(method, seed) for seed in seeds for method in METHODS])
    bounds = [bound("dlr_swarm", seed) for seed in seeds]

    def figures(method, metric):
        return np.array([reports[method, seed]["metrics"][metric] for seed in seeds])

    rows = [["the bound", spread([rmse(*found, 50) for found in bounds]), "", ""]]
    for method in METHODS:
        position, attitude, inside = (figures(method, name) for name in ("position_rmse", "attitude_rmse", "inside_95"))
        rows.append([f"`{method}`", spread(position), spread(attitude), spread(100 * inside, 0)])
    table(["method", "position, m", "attitude, rad", "inside the ellipsoid, %"], rows)

    ours, mapped, unmapped = (figures(name, "position_rmse") for name in ("dpf", "published", "published_no_mapping"))
    check(
        "published_no_mapping over published",
        spread(unmapped / mapped),
        "over 1 on every seed",
        min(unmapped / mapped) > 1,
    )
    check("published over dpf", spread(mapped / ours), "at least 2 on every seed", min(mapped / ours) >= 2)

    light, inside = figures("ekf", "position_rmse"), figures("ekf", "inside_95")
    check("ekf over dpf", spread(light / ours), "at most 1.2 on every seed", max(light / ours) <= 1.2)
    check("ekf inside its ellipsoid, %", spread(100 * inside, 0), "at least 88 on every seed", min(inside) >= 0.88)

    curves = {method: [one.error for seed in seeds for one in comparisons(reports[method, seed])] for method in METHODS}
    curves["the bound"] = [agent for _, errors in bounds for agent in errors.swapaxes(0, 1)]
    squares = {name: (np.array(errors) ** 2).sum(axis=2) for name, errors in curves.items()}
    plot_errors(
        OUT / "dlr_swarm.png", f"dlr_swarm: 25 agents, {len(seeds)} seeds", bounds[0][0], {"position RMSE, m": squares}
    )
