"""`dlr_field` beside the bound, and beside the other methods."""

import numpy as np

from benchmarks.harness import OUT, check, on_all_cores, table
from benchmarks.plots import plot_errors
from benchmarks.simulated import bound, comparisons, rmse, simulated, spread

MOVING = ("r1", "r2", "r3")
OTHERS = ("published", "range_only")
OTHERS_SEEDS = 3


def run(method, seed):
    return simulated("dlr_field", seed, f"filter.method={method}")


def figures(reports):
    """Over the seeds: RMSE in 3-D and in x and y, the worst error, and the worst moving rover's attitude RMSE."""
    position = (
        [report["metrics"][name] for report in reports] for name in ("position_rmse", "horizontal_rmse", "position_max")
    )
    return *position, [max(report["nodes"][name]["attitude_rmse"] for name in MOVING) for report in reports]


def main(seeds):
    jobs = [("dpf", seed) for seed in seeds] + [(method, seed) for method in OTHERS for seed in seeds[:OTHERS_SEEDS]]
    found = on_all_cores(run, jobs)
    reports = {method: [found[job] for job in jobs if job[0] == method] for method in ("dpf", *OTHERS)}
    bounds = [bound("dlr_field", seed) for seed in seeds[:OTHERS_SEEDS]]

    rows = [
        [
            "the bound",
            str(len(bounds)),
            *(spread([rmse(t, e[..., :axes], 30) for t, e in bounds]) for axes in (3, 2)),
            "",
            "",
        ]
    ]
    rows += [[f"`{method}`", str(len(own)), *map(spread, figures(own))] for method, own in reports.items()]
    table(["method", "seeds", "3-D, m", "x and y, m", "worst error, m", "moving rovers' attitude, rad"], rows)
    targets = {"RMSE in 3-D": 0.7, "RMSE in x and y": 0.2, "worst error": 3, "attitude": 0.1}
    for (what, target), values in zip(targets.items(), figures(reports["dpf"]), strict=True):
        check(f"dlr_field, {what}", spread(values), f"under {target} on every seed", max(values) < target)

    # All poses count here, for the paper's plots show the start too.
    tracks = {
        method: [one for report in own for one in comparisons(report)[: len(MOVING)]] for method, own in reports.items()
    }
    panels = {
        "position RMSE, m": {
            name: np.array([(one.error**2).sum(axis=1) for one in own]) for name, own in tracks.items()
        },
        "attitude RMSE, rad": {name: np.array([one.angle**2 for one in own]) for name, own in tracks.items()},
    }
    faults = {"clock reset": (120, 122), "few links": (850, 890)}
    plot_errors(OUT / "dlr_field.png", "dlr_field: the three moving rovers", bounds[0][0], panels, faults)
