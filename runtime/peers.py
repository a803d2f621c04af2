"""Finds peers by their host names, and keeps trying.

ZeroMQ would look a name up on its one I/O thread, where a robot that is switched off stalls all traffic for seconds.
The loop's own look-ups run two at a time, so each has a thread here.
"""

import asyncio
import concurrent.futures
import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable, Collection

import structlog
from structlog.typing import FilteringBoundLogger

from covey.runtime.addresses import Address

AGAIN = 2.0  # s between looks at a peer that is silent
HEARING_PERIOD = 0.25  # s

log = structlog.get_logger()


async def resolve(address: Address) -> Address:
    """Raise OSError if the name is not found."""
    with contextlib.suppress(ValueError):
        return address._replace(host=str(ipaddress.ip_address(address.host)))
    found: concurrent.futures.Future[str] = concurrent.futures.Future()

    def look_up() -> None:
        if found.set_running_or_notify_cancel():
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            try:
                entries = socket.getaddrinfo(*address, family=family, type=socket.SOCK_STREAM)
                found.set_result(min(str(entry[4][0]) for entry in entries))
            except OSError as error:
                found.set_exception(error)

    threading.Thread(target=look_up, daemon=True).start()
    return address._replace(host=await asyncio.wrap_future(found))


async def keep_resolving(
    name: str,
    address: Address,
    is_heard: Callable[[], bool],
    found: Callable[[Address], None],
    log: FilteringBoundLogger,
) -> None:
    """Look a peer's name up at once, and again while the peer is silent, for it may be back at another address."""
    is_found = complained = False
    while True:
        try:
            if not (is_found and is_heard()):
                found(await resolve(address))
                is_found, complained = True, False
        except OSError as error:
            if not complained:
                log.warning("peer's name not found; trying again", peer=name, host=address.host, cause=error.strerror)
            is_found = complained = True
        await asyncio.sleep(AGAIN)


async def log_hearing(heard: Callable[[], Collection[str]]) -> None:
    """Log each peer as it comes to be heard, and as it falls silent."""
    before: set[str] = set()
    while True:
        now = set(heard())
        for name in sorted(now - before):
            log.info("peer heard", peer=name)
        for name in sorted(before - now):
            log.warning("peer silent", peer=name)
        before = now
        await asyncio.sleep(HEARING_PERIOD)
