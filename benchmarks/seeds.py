"""Many simulations, in worker processes that load covey once."""

import hashlib
import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import harness
from covey.experiments.evaluation.results import Results, claim_folder
from covey.experiments.evaluation.scoring.report import make_report
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.runners.simulation import simulate
from covey.scenarios.loading.scenario import load_scenario


def _simulated(job):
    scenario, seed, overrides = job
    path = harness.OUT / f"{Path(scenario).stem}-{hashlib.sha256(repr(overrides).encode()).hexdigest()[:6]}-{seed}.json"
    if not path.exists():
        print(f"running {path.stem}", file=sys.stderr)
        plan = plan_scenario(load_scenario(scenario, [f"seed={seed}", *overrides]))
        with tempfile.TemporaryDirectory() as folder:
            claim_folder(Path(folder), overwrite=False)
            results = Results(Path(folder), plan, record=False)
            simulate(plan, results, lambda t: None)
            path.write_text(json.dumps(make_report(results, "sim", "done")))
    return json.loads(path.read_text())


def simulated_all(jobs):
    """The report of each scenario, seed and overrides."""
    with ProcessPoolExecutor(harness.jobs) as pool:
        return list(pool.map(_simulated, jobs))


def reports(scenario, seeds, *overrides):
    return simulated_all([(str(scenario), seed, overrides) for seed in seeds])


def column(runs, metric):
    """A metric that could not be measured is infinite, so that it misses any limit."""
    return np.array([run["metrics"].get(metric, np.inf) for run in runs])
