"""Tells a restart from a fresh start, on a robot.

A node leaves a mark while it runs, and takes it away when it is told to end. So a mark that was made since the machine
booted shows a life that was killed or crashed, and the robot may have driven anywhere since its stated start.
"""

import contextlib
from pathlib import Path

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class RunningMark:
    def __init__(self, folder: Path, name: str) -> None:
        self._path = folder / f".{name}.running"

    def put(self) -> bool:
        """Return whether it was there already. On a disk that takes nothing, every start is a fresh one."""
        found = False
        with contextlib.suppress(OSError):
            boot = BOOT_ID.read_bytes()
            found = self._path.exists() and self._path.read_bytes() == boot
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_bytes(boot)
        return found

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
