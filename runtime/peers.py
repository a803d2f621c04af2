"""Finds peers by their host names, and keeps trying.

ZeroMQ would look a name up on its one I/O thread, where a robot that is switched off stalls all traffic for seconds.
"""

import asyncio
import socket
from collections.abc import Callable

import structlog

from covey.bus.transport import Subscriptions
from covey.runtime.addresses import Address

AGAIN = 2.0  # s between looks at a peer that is silent

log = structlog.get_logger()


async def resolve(address: Address) -> Address:
    """Raises OSError."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    found = await asyncio.get_running_loop().getaddrinfo(*address, family=family, type=socket.SOCK_STREAM)
    return address._replace(host=min(str(entry[4][0]) for entry in found))


async def keep_following(subscriptions: Subscriptions, name: str, address: Address, heard: Callable[[], bool]) -> None:
    """A peer that has gone silent may be back at another address."""
    followed, was_heard, complained = None, False, False
    while True:
        if (is_heard := heard()) != was_heard:
            (log.info if is_heard else log.warning)("peer heard" if is_heard else "peer silent", peer=name)
        was_heard = is_heard
        try:
            if not is_heard and (found := await resolve(address)) != followed:
                subscriptions.follow(name, found.endpoint)
                followed, complained = found, False
        except OSError as error:
            if not complained:
                log.warning("peer's name not found; trying again", peer=name, host=address.host, cause=error.strerror)
            complained = True
        await asyncio.sleep(AGAIN)
