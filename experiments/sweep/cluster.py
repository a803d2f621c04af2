"""Hands runs to Dask's workers, on this machine or on a cluster, and takes back their outcomes."""

import asyncio
import contextlib
import logging
import tempfile
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask
from distributed import Client, KilledWorker, LocalCluster, Security, rpc, wait

from covey.experiments.sweep import worker
from covey.experiments.sweep.grid import Run
from covey.experiments.trials.trial import Outcome
from covey.files.errors import InputError

CONNECT_TIMEOUT = 10  # s
LOOK_PERIOD = 1.0  # s between two looks at the workers

_LOCAL = {
    # Dask always serves HTTP. With no routes there is nothing to be had from it.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "logging": {"distributed": "critical", "tornado": "critical"},
}


class ClusterBroke(Exception):
    """The sweep cannot go on, through no fault of a run."""


class News(NamedTuple):
    threads: list[int]
    """Of each worker."""
    run: Run | None = None
    """One that has just ended."""
    outcome: Outcome | None = None
    """None if one worker after another died under it."""


@contextlib.contextmanager
def connected(address: str | None, jobs: int) -> Iterator[Any]:
    """A client of the scheduler at `address`, or else of `jobs` workers of its own."""
    # What Dask would log is told to the user in the sweep's own words.
    with contextlib.ExitStack() as stack:
        logging.disable(logging.CRITICAL)
        warnings.filterwarnings("ignore", module="distributed")
        if address is None:
            client = Client(stack.enter_context(_local_cluster(jobs)), set_as_default=False)
        else:
            client = _client_of(address)
        stack.callback(client.close)
        yield client


def _client_of(address: str) -> Any:
    async def identity() -> Any:
        async with rpc(
            address, timeout=CONNECT_TIMEOUT, connection_args=Security().get_connection_args("client")
        ) as it:
            return await it.identity()

    try:
        # Asked first, for a client that fails to start can hold up the end of the process.
        if asyncio.run(asyncio.wait_for(identity(), 3 * CONNECT_TIMEOUT))["type"] == "Scheduler":
            return Client(address, set_as_default=False)
        cause, fix = "is no scheduler", "give the address that dask scheduler prints"
    except (OSError, MemoryError):  # the second, if what answers is not Dask
        cause, fix = "no scheduler answers there", "give the address that dask scheduler prints, not its dashboard's"
    except Exception as error:
        cause, fix = f"is no address to connect to ({error})", "write, for example, tcp://127.0.0.1:8786"
    raise InputError(f"--cluster {address}", cause, fix)


@contextlib.contextmanager
def _local_cluster(jobs: int) -> Iterator[Any]:
    with dask.config.set(_LOCAL), tempfile.TemporaryDirectory(prefix="covey-", ignore_cleanup_errors=True) as scratch:
        cluster = LocalCluster(
            n_workers=jobs,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            local_directory=scratch,
            preload=[worker.__name__],
        )
        try:
            yield cluster
        finally:
            cluster.close()


def carry_out(client: Any, runs: Sequence[Run]) -> Iterator[News]:
    """Yields whenever a run ends, and once in a while besides. Dask gives a dead worker's runs to another."""
    waiting, under_way = deque(runs), dict[Any, Run]()
    while waiting or under_way:
        threads = _threads(client)
        # None queues behind another, where it would share the blame if that one killed their worker.
        while waiting and len(under_way) < max(sum(threads), 1):
            run = waiting.popleft()
            # Named after its inputs, so that a resumed sweep picks up a run that a worker is still busy with.
            key = f"covey-{run.key.replace('/', '-')}"
            under_way[client.submit(worker.run_parcel, run.setting.parcel, run.seed, key=key)] = run
        with client.as_current(), contextlib.suppress(TimeoutError, CancelledError):
            wait(list(under_way), timeout=LOOK_PERIOD, return_when="FIRST_COMPLETED")
        done = [future for future in under_way if future.done()]
        if not done:
            yield News(threads)
        for future in sorted(done, key=lambda future: future.status != "finished"):
            yield News(threads, under_way.pop(future), _outcome(future))


def _threads(client: Any) -> list[int]:
    try:
        if client.status == "running":
            return list(client.nthreads().values())
    except OSError:
        pass
    raise ClusterBroke("the scheduler has gone")


def _outcome(future: Any) -> Outcome | None:
    try:
        return Outcome(**future.result())
    except KilledWorker:
        return None
    except InputError as error:
        raise InputError("on a worker", str(error)) from None
    except CancelledError:
        raise ClusterBroke("the scheduler has gone, or has cancelled the runs") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ClusterBroke(f"the cluster could not do a run ({cause}); it needs this covey on every machine") from None
