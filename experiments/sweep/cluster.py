"""Hands runs to the workers of a Dask cluster, and takes back their outcomes."""

import asyncio
import contextlib
import logging
import warnings
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, KilledWorker, Security, rpc, wait

from covey.experiments.sweep import worker
from covey.experiments.sweep.grid import Run
from covey.experiments.sweep.worker import ClusterBroke, News
from covey.experiments.trials.trial import Outcome
from covey.files.errors import InputError

CONNECT_TIMEOUT = 10  # s
LOOK_PERIOD = 1.0  # s between two looks at the workers


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """Give a client of the scheduler at `address`."""
    # What Dask would log is told to the user in the sweep's own words.
    logging.disable(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="distributed")
    with contextlib.closing(_client_of(address)) as client:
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


def carry_out(client: Any, runs: Sequence[Run]) -> Generator[News]:
    """Yield whenever a run ends, and once in a while besides. Dask gives a dead worker's runs to another."""
    waiting, under_way = deque(runs), dict[Any, Run]()
    while waiting or under_way:
        threads = _threads(client)
        # None queues behind another, where it would share the blame if that one killed their worker.
        while waiting and len(under_way) < max(sum(threads), 1):
            run = waiting.popleft()
            # Named after its inputs, so that a resumed sweep picks up a run that a worker is still busy with.
            key = f"covey-{run.key.replace('/', '-')}"
            under_way[client.submit(worker.run_on_worker, run.setting.job, run.seed, key=key)] = run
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
