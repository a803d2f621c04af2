"""What a worker does, here or on a cluster. Dask's scheduler imports this too, so heavy imports come later."""

import ctypes
import dataclasses
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from covey.experiments.sweep.grid import Run
    from covey.experiments.trials.trial import Outcome

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
KEPT_FREE = 32 * 2**20  # bytes


class ClusterBroke(Exception):
    """The sweep cannot go on, through no fault of a run."""


class News(NamedTuple):
    """What a sweep hears from its workers."""

    threads: list[int]
    """How many threads each worker has."""
    run: "Run | None" = None
    """A run that has just ended."""
    outcome: "Outcome | None" = None
    """Its outcome, or None if one worker after another died under it."""


def run_bundle(bundle: bytes, seed: int, scratch: Path) -> "Outcome":
    from covey.experiments.sweep.job_bundle import unpack
    from covey.experiments.trials.trial import run_trial
    from covey.runtime.warm_up import spare_the_collector

    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        scenario = unpack(bundle, seed, Path(folder))
        spare_the_collector()
        return run_trial(scenario, Path(folder))


def run_on_worker(bundle: bytes, seed: int) -> dict[str, Any]:
    """Run a job bundle in Dask's own folder, which Dask clears even after a worker that was killed."""
    from distributed import get_worker

    _keep_freed_memory()
    return dataclasses.asdict(run_bundle(bundle, seed, Path(get_worker().local_directory)))


def _keep_freed_memory() -> None:
    """Undo Dask's advice to glibc to give memory back at once, under which each step faults its pages in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_TRIM_THRESHOLD, KEPT_FREE)
        mallopt(_M_MMAP_THRESHOLD, KEPT_FREE)
