"""What a node keeps of its orders across restarts and reboots: `.NAME.orders`, in its folder of recordings."""

import contextlib
import os
import threading
from pathlib import Path

import structlog
from pydantic import BaseModel, ConfigDict, JsonValue

from covey.runtime.operator.messages import WRITING

log = structlog.get_logger()


class KeptOrders(BaseModel):
    """The orders in force."""

    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")

    fleet_key: bytes = b""
    """That under which the stamps were given."""
    held: bool = False
    hold_stamp: int = 0
    send_stamp: int = 0
    options: dict[str, JsonValue] | None = None
    """All of the behaviour's, once some have been sent."""
    replaced: str = ""
    """The behaviour and the options of the fleet file, which those took the place of."""
    revoked: list[tuple[bytes, bytes]] = []
    """Each revocation, with the name's new certificate if it has one."""


class OrdersFile:
    """Writes in a thread, so that a slow disk delays no step."""

    def __init__(self, folder: Path, name: str) -> None:
        self._path = folder / f".{name}.orders"
        self._lock, self._latest = threading.Lock(), KeptOrders()
        self._outcome = self._latest, ""

    @property
    def unsaved(self) -> str:
        """Why the latest orders are not on the disk, or nothing."""
        written, cause = self._outcome
        return cause if written is self._latest else WRITING

    def load(self) -> KeptOrders:
        """A file that cannot be read may have held a stop, so it counts as one."""
        try:
            return KeptOrders.model_validate_json(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return KeptOrders()
        except (OSError, ValueError):
            log.warning("its orders cannot be read, so it stands", file=str(self._path), fix="run covey resume")
            return KeptOrders(held=True)

    def save(self, standing: KeptOrders) -> None:
        self._latest = standing
        threading.Thread(target=self._write).start()  # no daemon, so the process waits for it

    def _write(self) -> None:
        with self._lock:
            standing, cause = self._latest, ""
            try:
                self._replace(standing.model_dump_json().encode())
            except OSError as error:
                cause = f"{self._path.name}: {error.strerror}"
                log.error("its orders cannot be saved", file=str(self._path), cause=error.strerror)
                with contextlib.suppress(OSError):
                    if standing.held:  # an empty file fits on a full disk, and counts as a stop
                        self._path.write_bytes(b"")
                        cause = ""
            self._outcome = standing, cause

    def _replace(self, data: bytes) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        part = self._path.with_name(f"{self._path.name}.part")
        with part.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        part.replace(self._path)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)  # or a cut in the power could undo the renaming
        finally:
            os.close(folder)
