"""What runs on a Dask worker. The scheduler imports this too, so all that is heavy is imported later."""

import ctypes
import dataclasses
import os
import signal
import tempfile
from pathlib import Path
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
KEPT_FREE = 32 * 2**20  # bytes


def run_parcel(parcel: bytes, seed: int) -> dict[str, Any]:
    from distributed import get_worker

    from covey.experiments.sweep.job_bundle import unpack
    from covey.experiments.trials.trial import run_trial
    from covey.runtime.warm_up import spare_the_collector

    # Dask clears its own folder after a worker that was killed.
    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as folder:
        scenario = unpack(parcel, seed, Path(folder))
        spare_the_collector()
        _keep_freed_memory()
        return dataclasses.asdict(run_trial(scenario, Path(folder)))


def _keep_freed_memory() -> None:
    """Dask tells glibc to give memory back at once, and then each step's arrays fault their pages in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_TRIM_THRESHOLD, KEPT_FREE)
        mallopt(_M_MMAP_THRESHOLD, KEPT_FREE)


def dask_setup(_: object) -> None:
    """For the workers that a sweep starts itself."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches them too, and is for the sweep alone
    os.dup2(2, 1)  # what a behaviour prints is no part of the result
