"""`dlr_swarm` beside the bound: as it ships, and made harder in three ways."""

import numpy as np

from benchmarks.harness import check, on_all_cores, table
from benchmarks.simulated import bound, rmse, simulated, spread

# The run's overrides, those of its bound, the first second scored, and the most times the bound that it may be.
CASES = {
    "as shipped": ((), (), 50, 1.3),
    "120 m reach": (("radio.reach=120",), ("radio.reach=120",), 50, 1.5),
    "30 % outliers": (("faults=[{range_outliers: all, share: 0.3}]",), (), 50, 1.5),
    "start not known": (("agents.start_known_to=null", "score.from=100"), (), 100, 1.5),
}


def main(seeds):
    on_all_cores(bound, [("dlr_swarm", seed, *extra) for seed in seeds for extra in ((), ("radio.reach=120",))])
    on_all_cores(simulated, [("dlr_swarm", seed, *case[0]) for seed in seeds for case in CASES.values()])
    rows = []
    for name, (overrides, of_bound, since, most) in CASES.items():
        metrics = [simulated("dlr_swarm", seed, *overrides)["metrics"] for seed in seeds]
        ours = np.array([m["position_rmse"] for m in metrics])
        best = np.array([rmse(*bound("dlr_swarm", seed, *of_bound), since) for seed in seeds])
        inside = [100 * m["inside_95"] for m in metrics]
        rows.append([name, spread(best), spread(ours), spread(ours / best), spread(inside, 1)])
        check(
            f"{name}, times the bound", spread(ours / best), f"at most {most} on every seed", max(ours / best) <= most
        )
        check(f"{name}, % inside", spread(inside, 1), "90 to 99 on every seed", min(inside) >= 90 and max(inside) <= 99)
    table(["case", "bound, m", "dpf, m", "times the bound", "inside the ellipsoid, %"], rows)
