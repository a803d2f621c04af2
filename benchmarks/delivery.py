"""Whether all agents end with one world, and how soon: over many seeds, with real processes, and over a long time."""

import gc
import sys
import tempfile
import types
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import ROOT, check, result, table
from benchmarks.seeds import column, reports
from benchmarks.simulated import spread
from covey.agents.agent import Agent
from covey.experiments.evaluation.result_folder import claim_folder
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.runners.simulation import simulate
from covey.scenarios.loading.scenario import load_scenario

SCENARIOS = {"`partition`": "partition", "a chain of ten hops": ROOT / "benchmarks" / "chain.yaml"}
SHORT = 120  # s


def deep_size(root):
    seen, waiting, total = set(), [root], 0
    while waiting:
        one = waiting.pop()
        if id(one) not in seen and not isinstance(one, type | types.ModuleType | types.FunctionType):
            seen.add(id(one))
            total += sys.getsizeof(one)
            waiting += gc.get_referents(one)
    return total


def over_ten_times_the_duration():
    """After each tenth: the most bytes that a node has published, the largest node's size, and the process's."""
    plan = plan_scenario(load_scenario("warehouse", [f"duration={10 * SHORT}", "landmarks.until=null", "faults=[]"]))
    marks = []

    def look(t):
        if t % SHORT == 0:
            agents = [one for one in gc.get_objects() if type(one) is Agent]
            published = [agent.counters["bytes_published"] for agent in sorted(agents, key=lambda agent: agent.name)]
            marks.append((published, max(map(deep_size, agents)), psutil.Process().memory_info().rss))

    with tempfile.TemporaryDirectory() as folder:
        claim_folder(Path(folder), overwrite=False)
        simulate(plan, Results(Path(folder), plan, record=False), look)
    published, sizes, resident = zip(*marks, strict=True)
    return np.diff(published, axis=0, prepend=0).max(axis=1) / SHORT, sizes, resident


def main(seeds):
    rows = []
    for name, scenario in SCENARIOS.items():
        simulated = reports(scenario, range(1, 10 * len(seeds) + 1))
        real = [result(f"run-{Path(scenario).stem}", "run", scenario)]
        for how, runs in (("sim", simulated), ("run", real)):
            times, missing = column(runs, "time_to_agree"), column(runs, "observations_missing").sum()
            rows.append([name, f"`{how}`", str(len(runs)), spread(times, 1), f"{missing:.0f}"])
            check(f"{name} in {how}, seconds to agree", spread(times, 1), "10 on every seed", max(times) <= 10)
            check(f"{name} in {how}, observations missing", missing, "0", missing == 0)
            check(f"{name} in {how}, false flags", (count := column(runs, "false_flags").sum()), "0", count == 0)
    table(["scenario", "in", "seeds", "seconds to agree", "observations missing"], rows)

    rates, sizes, resident = over_ten_times_the_duration()
    check("the busiest node's bytes per second, by tenths", spread(rates, 0), "2000", max(rates) <= 2000)
    for what, values, unit in (
        ("bytes per second", rates, 1),
        ("kB in a node", sizes, 1e3),
        ("MB in all", resident, 1e6),
    ):
        figure = f"{values[0] / unit:.0f} after {SHORT} s, and {values[-1] / unit:.0f} after {10 * SHORT} s"
        check(what, figure, "flat: within 1.2 times", values[-1] <= 1.2 * values[0])
