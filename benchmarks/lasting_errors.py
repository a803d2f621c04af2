"""Blocked paths, wheel slip and a bumped anchor, against an oracle that is told of each. See `lasting_cases.py`."""

import tempfile
from pathlib import Path

import numpy as np

import covey
from benchmarks.harness import check, on_all_cores, table
from benchmarks.lasting_cases import Case, generate, oracle_rmse, write_log

# Each case, and the most times the oracle's error that it may have.
CASES = {
    "clean": (Case(), 1.2),
    "each link blocked 30 % of the time": (Case(blocked=0.3), 2.5),
    "slipping 15 % of the time": (Case(slipping=0.15), 1.5),
    "one anchor bumped by 0.4 m": (Case(bump=0.4), 1.6),
    "blocked, slipping, and a bump of 1.5 m": (Case(0.3, 0.15, 1.5), 3.5),
}
METHODS = ("dpf", "ekf")


def figures(name, method, seed):
    """Return the oracle's RMSE, the method's, and its share inside the 95 % region."""
    run = generate(CASES[name][0], seed)
    with tempfile.TemporaryDirectory() as folder:
        write_log(run, Path(folder))
        metrics = covey.replay(folder, {"filter.method": method, "seed": seed}).metrics
    return oracle_rmse(run), metrics["position_rmse"], metrics["inside_95"]


def main(seeds):
    found = on_all_cores(figures, [(name, method, seed) for name in CASES for method in METHODS for seed in seeds])
    rows = []
    for name, (_, most) in CASES.items():
        cells = []
        for method in METHODS:
            oracle, ours, inside = np.array([found[name, method, seed] for seed in seeds]).T
            times = np.sqrt((ours**2).mean() / (oracle**2).mean())
            cells.append(f"{times:.2f} (worst seed {max(ours / oracle):.2f}), {100 * inside.mean():.0f} %")
            met = times <= most and 0.88 <= inside.mean() <= 0.99
            check(f"{name}, {method}", cells[-1], f"{most} times the oracle, 88 to 99 % inside", met)
        rows.append([name, f"{np.sqrt((oracle**2).mean()):.3f}", *cells])
    table(["case", "oracle, m", *(f"`{method}`: times the oracle, inside" for method in METHODS)], rows)
