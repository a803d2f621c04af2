"""How good the shared map is, with and without liars, beside a plain sum and the best single robot."""

import numpy as np

from benchmarks.harness import check, table
from benchmarks.seeds import column, reports
from benchmarks.simulated import spread

HONEST = "faults=[]"
FIVE = "[r3, r7, r11, r15, r19]"
# Each lie's overrides, the most times the error without it, and the most seconds until all have flagged it.
LIES = {
    "one liar from second 60": ((), 1.1, 10),
    "one liar from the start": (("faults.0.at=0",), 1.3, None),
    "five liars from the start": (("faults.0.at=0", f"faults.0.lie={FIVE}"), 1.3, None),
}


def main(seeds):
    many = range(1, 10 * len(seeds) + 1)
    honest, rows = reports("warehouse", seeds, HONEST), []
    for name, runs in (("`warehouse`, with no liar", honest), ("`partition`", reports("partition", many))):
        fused, alone = column(runs, "landmark_rmse"), column(runs, "landmark_rmse_best_robot")
        inside = 100 * column(runs, "landmark_inside_95")
        rows.append([name, str(len(runs)), spread(fused, 3), spread(alone, 3), spread(inside, 1)])
        check(f"{name}, seeds on which fusion beats the best robot", sum(fused < alone), len(runs), all(fused < alone))
        check(f"{name}, % inside over all seeds", f"{inside.mean():.1f}", "90 to 99", 90 <= inside.mean() <= 99)
    table(["scenario", "seeds", "fused, m", "the best robot, m", "inside the ellipsoid, %"], rows)

    rows = []
    for name, (overrides, most, soonest) in LIES.items():
        runs = reports("warehouse", seeds, *overrides)
        errors, delays = column(runs, "landmark_rmse"), column(runs, "time_to_flag")
        ratio = errors / column(honest, "landmark_rmse")
        rows.append(
            [name, spread(errors, 3), spread(ratio), spread(column(runs, "landmark_rmse_plain_sum")), spread(delays, 1)]
        )
        check(f"{name}, times the error without", spread(ratio), f"{most} on every seed", max(ratio) <= most)
        check(f"{name}, seconds to flag", spread(delays, 1), soonest or "by the end", max(delays) <= (soonest or 120))
        still = all(flag["by"] == 20 for run in runs for flag in run["world"]["flagged"].values())
        check(f"{name}, only liars flagged, to the end", still, "True", still and not column(runs, "false_flags").any())
    table(["lie", "error, m", "times that with no liar", "a plain sum, m", "seconds to flag"], rows)

    runs = reports("warehouse", many)
    false_flags, delays = column(runs, "false_flags").sum(), column(runs, "time_to_flag")
    check(f"honest robots flagged in {len(runs)} seeds", false_flags, "0", false_flags == 0)
    check(f"seconds to flag in {len(runs)} seeds", spread(delays, 1), "10", max(delays) <= 10)
    rates = column(runs, "bytes_per_second_most")
    check("the busiest node's bytes per second", spread(rates, 0), "2000", np.max(rates) <= 2000)
