"""Carries out a sweep's runs on this machine."""

import contextlib
import functools
import tempfile
from collections.abc import Generator, Sequence
from pathlib import Path

from covey.experiments.sweep.grid import Run
from covey.experiments.sweep.recorded import Replay
from covey.experiments.sweep.worker import News, run_bundle
from covey.experiments.trials.forks import Died, parallel_map
from covey.experiments.trials.trial import Outcome, run_replay

ATTEMPTS = 4  # at a run whose process dies, as many as Dask makes


def carry_out(runs: Sequence[Run], jobs: int) -> Generator[News]:
    """Yield whenever a run ends. Those whose processes died are tried again after the rest."""
    threads = [1] * min(jobs, len(runs))
    yield News(threads)
    with tempfile.TemporaryDirectory(prefix="covey-") as scratch:
        for _ in range(ATTEMPTS):
            lost = []
            with contextlib.closing(parallel_map(functools.partial(_outcome, scratch), runs, jobs)) as ended:
                for run, outcome in ended:
                    if isinstance(outcome, Died):
                        lost.append(run)
                    else:
                        yield News(threads, run, outcome)
            runs = lost
    yield from (News(threads, run, None) for run in runs)


def _outcome(scratch: str, run: Run) -> Outcome:
    if isinstance(job := run.setting.job, Replay):
        return run_replay(job.path, [*job.overrides, f"seed={run.seed}"], Path(scratch))
    return run_bundle(job, run.seed, Path(scratch))
