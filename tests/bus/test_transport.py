import asyncio

import pytest
import zmq

from covey.bus.transport import ANY_LOOPBACK_PORT, MAX_FRAME_BYTES, MAX_PER_TURN, Publisher, Subscriptions


@pytest.fixture
async def pair():
    context, heard = zmq.Context(), []
    publisher = Publisher(context)
    subscriptions = Subscriptions(context, lambda peer, data: heard.append((peer, data)), silence=0.5)
    subscriptions.follow("a", publisher.bind(ANY_LOOPBACK_PORT))
    yield publisher, subscriptions, heard
    subscriptions.close()
    publisher.close()
    context.term()


async def repeat_until_heard(publisher, heard, data):
    async with asyncio.timeout(30):
        while ("a", data) not in heard:
            publisher.send(data)
            await asyncio.sleep(0.01)


async def test_a_burst_is_drained_without_another_edge(pair):
    publisher, _, heard = pair
    await repeat_until_heard(publisher, heard, b"hello")
    burst = [b"%d" % number for number in range(3 * MAX_PER_TURN)]
    for data in burst:
        publisher.send(data)
    async with asyncio.timeout(30):
        while heard[-1][1] != burst[-1]:
            await asyncio.sleep(0.01)
    assert [data for _, data in heard[-len(burst) :]] == burst


async def test_a_link_that_a_huge_frame_broke_is_made_again(pair):
    publisher, subscriptions, heard = pair
    await repeat_until_heard(publisher, heard, b"before")
    publisher.send(bytes(MAX_FRAME_BYTES + 1))
    watching = asyncio.create_task(subscriptions.watch())
    await repeat_until_heard(publisher, heard, b"after")
    watching.cancel()
    assert {data for _, data in heard} == {b"before", b"after"}
