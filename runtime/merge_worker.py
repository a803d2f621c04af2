"""Runs merging jobs in a process apart. GTSAM holds the interpreter's lock, so a thread would make steps late."""

import asyncio
import contextlib
import os
import signal
import sys

import structlog

from covey.agents.mapping.job import run_job
from covey.runtime.prctl import signal_when_orphaned

log = structlog.get_logger()


class Worker:
    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None

    async def run(self, job: bytes) -> bytes:
        """Empty if it failed. The next job then gets a new process."""
        try:
            self._process = process = self._process or await asyncio.create_subprocess_exec(
                sys.executable,
                "-m",
                __name__,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
            )
            assert process.stdin and process.stdout
            process.stdin.write(len(job).to_bytes(4, "big") + job)
            await process.stdin.drain()
            return await process.stdout.readexactly(int.from_bytes(await process.stdout.readexactly(4), "big"))
        except (OSError, RuntimeError, asyncio.IncompleteReadError) as error:  # RuntimeError: uvloop's closed pipe
            log.warning("the merging process ended", error=repr(error))
            self.close()
            return b""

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
