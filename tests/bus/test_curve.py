import asyncio
import contextlib

import pytest
import zmq

from covey.bus.connection_probe import Failure, probe_connection
from covey.bus.curve import Gate, Keys, new_secret, public_of
from covey.bus.transport import ANY_LOOPBACK_PORT, Publisher, Subscriptions

SECRETS = {name: new_secret() for name in ("a", "b", "stranger")}
LISTED = {name: public_of(SECRETS[name]) for name in "ab"}


def keys(holder):
    return holder and Keys(SECRETS[holder], LISTED)


@contextlib.asynccontextmanager
async def publishing(holder):
    async def repeat():
        while True:
            publisher.send(b"hello")
            await asyncio.sleep(0.01)

    with zmq.Context() as context, contextlib.ExitStack() as closing:
        gate = holder and closing.enter_context(contextlib.closing(Gate(context, keys(holder))))
        publisher = closing.enter_context(contextlib.closing(Publisher(context, keys(holder))))
        closing.callback(asyncio.create_task(repeat()).cancel)
        yield publisher.bind(ANY_LOOPBACK_PORT), gate


async def test_only_the_listed_hear_and_only_from_the_key_that_they_name():
    heard = []
    async with publishing("a") as (endpoint, gate), asyncio.timeout(60):
        with zmq.Context() as context, contextlib.ExitStack() as closing:
            for holder, peer in [("stranger", "a"), (None, "a"), ("a", "b"), ("b", "a")]:
                listener = Subscriptions(context, lambda peer, _, h=holder: heard.append((h, peer)), keys=keys(holder))
                closing.enter_context(contextlib.closing(listener)).follow(peer, endpoint)
            while len(heard) < 30 or not gate.refused:
                await asyncio.sleep(0.01)
    assert set(heard) == {("b", "a")}


@pytest.mark.parametrize(
    ("publisher", "caller", "found"),
    [
        ("a", "b", b"hello"),
        (None, None, b"hello"),
        ("a", "stranger", Failure.OUR_KEY_IS_UNLISTED),
        ("stranger", "b", Failure.PEER_HAS_ANOTHER_KEY),
        (None, "b", Failure.PEER_IS_PLAIN),
        ("a", None, Failure.PEER_WANTS_KEYS),
    ],
)
async def test_a_connection_probe_tells_the_failures_apart(publisher, caller, found):
    async with publishing(publisher) as (endpoint, _):
        assert await probe_connection("127.0.0.1", int(endpoint.rpartition(":")[2]), "a", keys(caller), 30) == found


async def test_a_connection_probe_knows_another_program():
    async with await asyncio.start_server(lambda _, writer: writer.write(b"SSH-2.0" * 9), "127.0.0.1", 0) as server:
        assert await probe_connection(*server.sockets[0].getsockname(), "a", None, 30) == Failure.NOT_ZEROMQ
