"""Runs merging jobs in a process apart. GTSAM holds the interpreter's lock, so a thread would make steps late."""

import asyncio
import contextlib
import sys

import structlog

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
                "covey.agents.mapping.job",
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
            )
            assert process.stdin and process.stdout
            process.stdin.write(len(job).to_bytes(4, "big") + job)
            await process.stdin.drain()
            return await process.stdout.readexactly(int.from_bytes(await process.stdout.readexactly(4), "big"))
        except (
            OSError,
            RuntimeError,
            asyncio.IncompleteReadError,
        ) as error:  # uvloop's word for a closed pipe is RuntimeError
            log.warning("the merging process ended", error=repr(error))
            self.close()
            return b""

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
