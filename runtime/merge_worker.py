"""Runs merging jobs in a process apart. GTSAM holds the interpreter's lock, so a thread would make steps late."""

import asyncio
import contextlib
import os
import signal
import sys
import time

import structlog

from covey.agents.mapping.job import run_job
from covey.runtime.prctl import signal_when_orphaned

MIN_PATIENCE, MAX_PATIENCE = 30.0, 3600.0  # s that a job may take
HEADROOM = 4.0  # times the longest that one has taken, or been given

log = structlog.get_logger()


class Worker:
    """The node's end of that process."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._patience = MIN_PATIENCE

    async def run(self, job: bytes) -> bytes:
        """Return the job's result, which is empty if the process failed or hung. The next job then gets a new one."""
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._patience):
                return await self._exchange(job)
        except (OSError, RuntimeError, asyncio.IncompleteReadError) as error:  # RuntimeError: uvloop's closed pipe
            hung = isinstance(error, TimeoutError)
            log.warning(f"the merging process {'hung' if hung else 'ended'}; starting another", error=repr(error))
            self.close()
            return b""
        finally:  # a graph that is merely large gets more time
            self._patience = min(max(self._patience, HEADROOM * (time.monotonic() - began)), MAX_PATIENCE)

    async def _exchange(self, job: bytes) -> bytes:
        self._process = process = self._process or await asyncio.create_subprocess_exec(
            sys.executable, "-Pm", __name__, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE
        )
        assert process.stdin and process.stdout
        process.stdin.write(len(job).to_bytes(4, "big") + job)
        await process.stdin.drain()
        return await process.stdout.readexactly(int.from_bytes(await process.stdout.readexactly(4), "big"))

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()


def _serve() -> None:
    """Jobs come on standard input and results go to standard output, each after its length in four bytes."""
    os.nice(10)
    signal_when_orphaned(signal.SIGKILL)
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # GTSAM prints its warnings
    while length := int.from_bytes(sys.stdin.buffer.read(4), "big"):
        result = run_job(sys.stdin.buffer.read(length))
        results.write(len(result).to_bytes(4, "big") + result)
        results.flush()


if __name__ == "__main__":
    _serve()
