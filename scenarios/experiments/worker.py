"""What runs on a Dask worker. The scheduler imports this too, so all that is heavy is imported later."""

import dataclasses
import os
import signal
import tempfile
from pathlib import Path
from typing import Any


def run_parcel(parcel: bytes, seed: int) -> dict[str, Any]:
    from distributed import get_worker

    from covey.scenarios.experiments.parcel import unpack
    from covey.scenarios.experiments.trial import run_trial, spare_the_collector

    # Dask clears its own folder after a worker that was killed.
    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as folder:
        scenario = unpack(parcel, seed, Path(folder))
        spare_the_collector()
        return dataclasses.asdict(run_trial(scenario, Path(folder)))


def dask_setup(_: object) -> None:
    """For the workers that a sweep starts itself."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches them too, and is for the sweep alone
    os.dup2(2, 1)  # what a behaviour prints is no part of the result
