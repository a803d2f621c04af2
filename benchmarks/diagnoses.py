"""Whether the nodes name what is wrong, keep quiet when nothing is, and what that costs."""

import tempfile
import time
from pathlib import Path
from unittest import mock

import covey
from benchmarks.harness import DATA, check, on_all_cores, table
from covey.agents.diagnoses.monitor import HealthMonitor
from tests.agents.diagnoses.logs import MISTAKES, diagnosed

HEALTHY = ("demo", "dlr_swarm", "dlr_field", "partition", "warehouse", "rendezvous", "maze", "dead_ends")
HEALTHY_SEEDS = 10  # for each of --seeds
BUMP_AT, BUMP_WITHIN = 60, 20
BUMP = {
    "motion": "planar",
    "duration": BUMP_AT + BUMP_WITHIN,
    "anchors": {"a1": [0, 0, 2], "a2": [24, 0, 2], "a3": [24, 18, 2], "a4": [0, 18, 2], "a5": [12, 22, 2]},
    "agents": {"count": 5, "area": [[2, 2, 0], [22, 16, 0]], "confined": True, "speed": 0.5},
    "noise": {"range": 0.1, "velocity": 0.02, "gyro": 0.005},
    "faults": [{"at": BUMP_AT, "carry": "a2", "by": [0.4, 0, 0]}],
}


def simulated(name, seed):
    return covey.simulate(BUMP if name == "bump" else name, {"seed": seed}).diagnoses


def is_named(mistake, seed):
    with tempfile.TemporaryDirectory() as folder:
        return diagnosed(mistake, Path(folder), seed)[1]


def replayed(folder):
    return covey.replay(folder).diagnoses


def in_short(diagnoses):
    return "; ".join(f"{one['kind']} ({', '.join(one['subjects'])})" for one in diagnoses) or "none"


def share_of_time():
    """The time inside the monitor, over that of the rest of a simulation. Timing it adds a little to both."""
    spent = []

    def timed(method):
        def call(*arguments):
            start = time.perf_counter()
            value = method(*arguments)
            spent.append(time.perf_counter() - start)
            return value

        return call

    covey.simulate("dlr_swarm", {"duration": 1})
    with mock.patch.multiple(HealthMonitor, screen=timed(HealthMonitor.screen), observe=timed(HealthMonitor.observe)):
        start = time.perf_counter()
        covey.simulate("dlr_swarm")
        return sum(spent) / (time.perf_counter() - start - sum(spent))


def main(seeds):
    found = on_all_cores(simulated, [(name, seed) for name in ("bump", "racks") for seed in seeds])
    bumps = [found["bump", seed] for seed in seeds]
    delays = [one[0]["since"] - BUMP_AT for one in bumps if in_short(one) == "anchor_misplaced (a2)"]
    figure = f"{len(delays)} of {len(seeds)} seeds, in {max(delays, default=0):.0f} s at the most"
    check("a bump of 0.4 m", figure, f"it alone, within {BUMP_WITHIN} s", len(delays) == len(seeds) and min(delays) > 0)
    of_anchors = [
        [one for one in found["racks", seed] if one["kind"] in ("anchor_misplaced", "range_invalid")] for seed in seeds
    ]
    right = sum(in_short(one) == "anchor_misplaced (a2); range_invalid (a6)" for one in of_anchors)
    check(
        "racks",
        f"{right} of {len(seeds)} seeds",
        "a2 misplaced and a6 frozen, and no other anchor",
        right == len(seeds),
    )

    named = on_all_cores(is_named, [(mistake, seed) for mistake in MISTAKES for seed in seeds])
    for mistake in MISTAKES:
        right = sum(named[mistake, seed] for seed in seeds)
        check(mistake, f"{right} of {len(seeds)} logs", "that diagnosis alone", right == len(seeds))

    runs = [(HEALTHY[seed % len(HEALTHY)], seed) for seed in range(1, HEALTHY_SEEDS * len(seeds) + 1)]
    false = [f"{name} {seed}: {in_short(one)}" for (name, seed), one in on_all_cores(simulated, runs).items() if one]
    check(f"{len(runs)} healthy runs", "; ".join(false) or "no diagnosis", "none", not false)
    share = share_of_time()
    check("the monitor's time in dlr_swarm", f"{100 * share:.1f} %", "3 %", share <= 0.03)

    if DATA.is_dir():
        logs = [(path.parent,) for path in sorted(DATA.glob("logs/*/ranges.csv"))]
        said = on_all_cores(replayed, logs)
        table(["recording", "diagnoses"], [[folder.name, in_short(said[folder,])] for (folder,) in logs])
