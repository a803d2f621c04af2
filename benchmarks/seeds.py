"""Many simulations, in forks of a process that has loaded covey."""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks import harness
from covey.api.runs import result_of, simulation_of
from covey.experiments.trials.trial import prepare


def _kept(scenario, seed, overrides):
    return harness.OUT / f"{Path(scenario).stem}-{hashlib.sha256(repr(overrides).encode()).hexdigest()[:6]}-{seed}.json"


def _simulate(scenario, seed, overrides):
    print(f"running {_kept(scenario, seed, overrides).stem}", file=sys.stderr)
    report = result_of(simulation_of(scenario, [f"seed={seed}", *overrides])).report
    if "traceback" in report:
        sys.exit(report["traceback"])
    _kept(scenario, seed, overrides).write_text(json.dumps(report))


def simulated_all(jobs):
    """Return the report of each scenario, seed and overrides. Finished runs are used again."""
    jobs = list(jobs)
    left = [job for job in jobs if not _kept(*job).exists()]
    for scenario, _, overrides in left[:1]:
        prepare(simulation_of(scenario, overrides).plan.settings)
    harness.on_all_cores(lambda at: _simulate(*left[at]), [(at,) for at in range(len(left))])
    return [json.loads(_kept(*job).read_text()) for job in jobs]


def reports(scenario, seeds, *overrides):
    return simulated_all([(str(scenario), seed, overrides) for seed in seeds])


def column(runs, metric):
    """A metric that could not be measured is infinite, so that it misses any limit."""
    return np.array([run["metrics"].get(metric, np.inf) for run in runs])
