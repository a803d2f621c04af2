"""Five robots in the contest mazes under each strategy, through faults, and on other maps."""

import csv
import time

import numpy as np

from benchmarks.experiments import covey
from benchmarks.harness import OUT, check, result, table
from benchmarks.mission_cases import MAZES, OTHER_MAPS, on_map, shortest_path, small_mission, two_ends
from benchmarks.seeds import column, simulated_all
from benchmarks.simulated import spread

STRATEGIES = ("ps_slam", "published", "priority_turn", "random_turn")
BAD_RADIO = ("network={loss: 0.3, reach: 15}",)
LEADER_KILLED = ("faults=[{at: 30, kill: r1}]",)
# It closes the straight way through `dead_ends` behind the finder, and leaves the one to the south.
OBSTACLE = "obstacle: [[27, 19], [28, 19], [28, 25], [27, 25]]"


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def check_arrival(name, runs):
    arrived, collisions = sum(column(runs, "arrived") == 1), column(runs, "collisions").sum()
    check(f"{name}, runs in which all the living arrive", arrived, len(runs), arrived == len(runs))
    check(f"{name}, collisions", f"{collisions:.0f}", "0", collisions == 0)


def in_the_mazes(*overrides):
    return simulated_all([("maze", 1, (*on_map(path), *overrides)) for path in MAZES])


def compare_strategies():
    runs = {strategy: in_the_mazes(f"mission.strategy={strategy}") for strategy in STRATEGIES}
    shortest, rows = np.array([shortest_path(path) for path in MAZES]), []
    for strategy, own in runs.items():
        done = column(own, "arrived") == 1
        distance, seconds = (column(own, metric)[done] for metric in ("distance_total", "mission_time"))
        figures = [
            f"{geometric_mean(values):.{digits}f}" if done.any() else ""
            for values, digits in ((distance, 0), (seconds, 0), (distance / 5 / shortest[done], 2))
        ]
        rows.append(
            [f"`{strategy}`", f"{done.sum()} of {len(own)}", *figures, f"{column(own, 'collisions').sum():.0f}"]
        )
        if strategy != "published":
            check_arrival(strategy, own)
    table(["strategy", "all arrive", "distance, m", "time, s", "times the shortest way", "collisions"], rows)

    for metric, least in (("distance_total", 2), ("mission_time", 1.6)):
        ratios = column(runs["priority_turn"], metric) / column(runs["ps_slam"], metric)
        figure = f"{geometric_mean(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        check(f"priority_turn over ps_slam, {metric}", figure, least, geometric_mean(ratios) >= least)
    detour = geometric_mean(column(runs["ps_slam"], "distance_total") / 5 / shortest)
    check("ps_slam, per robot, times the shortest way", f"{detour:.2f}", "2", detour <= 2)
    largest = column(runs["ps_slam"], "route_bytes").max()
    check("the largest route", f"{largest:.0f} B", "2 kB", largest <= 2000)


def on_dead_ends(seeds):
    def over_seeds(*overrides):
        return simulated_all([("dead_ends", seed, overrides) for seed in seeds])

    runs = {strategy: over_seeds(f"mission.strategy={strategy}") for strategy in STRATEGIES}
    table(
        ["`dead_ends`", "all arrive", "distance, m"],
        [
            [f"`{name}`", f"{sum(column(own, 'arrived') == 1)} of {len(own)}", spread(column(own, "distance_total"), 0)]
            for name, own in runs.items()
        ],
    )
    ratios = column(runs["priority_turn"], "distance_total") / column(runs["ps_slam"], "distance_total")
    check("dead_ends, priority_turn over ps_slam", spread(ratios), "1.6 on every seed", ratios.min() >= 1.6)

    found = [min(robot["arrived"] for robot in run["mission"]["robots"].values()) for run in runs["ps_slam"]]
    blocked = [
        ("dead_ends", seed, (f"faults=[{{at: {t}, {OBSTACLE}}}]",)) for seed, t in zip(seeds, found, strict=True)
    ]
    check_arrival("dead_ends, an obstacle on the route", simulated_all(blocked))
    check_arrival("dead_ends, no anchors", over_seeds("anchors={}"))
    check_arrival("dead_ends, twenty robots", simulated_all([("dead_ends", 1, ("agents.count=20",))]))


def hunt_for_collisions(tries=200):
    covey("hunt", small_mission(OUT), "--tries", tries, out="collision-hunt")
    with (OUT / "collision-hunt" / "tries.csv").open() as file:
        made = sum(row["stage"] == "try" for row in csv.DictReader(file))
    found = (OUT / "collision-hunt" / "minimal.yaml").exists()
    figure = f"{'a failure' if found else 'nothing'} in {made} tries"
    check("a hunt for collisions finds", figure, f"nothing in {tries}", not found and made == tries)


def main(seeds):
    hunt_for_collisions()
    compare_strategies()
    on_dead_ends(seeds[:3])
    check_arrival("the mazes, 30 % loss and a reach of 15 m", in_the_mazes(*BAD_RADIO))
    check_arrival("the mazes, the leader killed", in_the_mazes(*LEADER_KILLED))
    others = simulated_all([("maze", 1, on_map(path, **two_ends(path))) for path in OTHER_MAPS.values()])
    for name, run in zip(OTHER_MAPS, others, strict=True):
        check_arrival(f"{name} ({run['duration']:.0f} s)", [run])

    check_arrival("dead_ends in covey run", [result("run-dead_ends", "run", "dead_ends")])
    began = time.monotonic()
    report = result("maze-speed", "sim", "maze", *on_map(MAZES[2]), "filter.particles=5000", record=True, reuse=False)
    speed = report["duration"] / (time.monotonic() - began)
    check("a maze with 5,000 particles, the whole command", f"{speed:.0f} times real time", "10", speed >= 10)
