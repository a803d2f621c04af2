"""Buses on loopback, with real sockets and no nodes."""

import asyncio
import contextlib
import itertools
import random
import re
import socket
import threading
import time
from dataclasses import replace
from unittest.mock import Mock

import pytest
import structlog
import zmq

from covey.bus.connection_probe import Failure
from covey.bus.datagrams.lane import Lane
from covey.bus.datagrams.sockets import lane_port
from covey.bus.envelope import Envelope, seal, unseal
from covey.bus.identity import FleetKey
from covey.deploy import keys
from covey.deploy.doctor.examination import _check_bus
from covey.deploy.fleet import load_fleet
from covey.runtime import bus, dialler
from covey.runtime.addresses import Address
from covey.runtime.bus import CONTROL, Bus
from covey.runtime.dialler import Dialler, Peer
from covey.runtime.discovery import Discovery
from tests.deploy.fleets import write_fleet


def fleet_of(folder, names=("r1", "r2"), encrypted=True, **more):
    folder.mkdir(exist_ok=True)
    file = load_fleet(write_fleet(folder, {}, {name: {} for name in names}, encryption=encrypted, **more))
    keys.renew_keys(file.key_folder, list(names), [])
    return file


@contextlib.asynccontextmanager
async def running(name, wiring):
    """Gives a bus that publishes all the time, with what it has got in `got` and `frames`."""

    async def publish():
        for sequence in itertools.count():
            one.publish([seal(Envelope(1, name, 1, sequence, time.monotonic(), b""))])
            await asyncio.sleep(0.02)

    with zmq.Context() as context:
        one = Bus(context, wiring, lambda peer, data: one.got.append((peer, unseal(data).sequence)))
        one.got, one.frames = [], []
        one.on_control = one.frames.append
        with contextlib.closing(one):
            async with asyncio.TaskGroup() as tasks:
                started = [tasks.create_task(one.run()), *([tasks.create_task(publish())] if wiring.address else [])]
                yield one
                for task in started:
                    task.cancel()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


async def hears(listener, name, count=10):
    listener.got.clear()
    await until(lambda: sum(peer == name for peer, _ in listener.got) >= count)


def lane_to(listener, name):
    link = listener.lane.link_of(name)
    return link and link.ours and link.ours.lane(listener.wiring.datagrams)


async def test_auto_leaves_the_lane_on_a_good_link_and_comes_back_while_tcp_stalls(tmp_path, monkeypatch):
    monkeypatch.setattr(bus, "HOLD", 0.3)
    file = fleet_of(tmp_path)
    async with running("r1", file.bus_wiring("r1")) as first, running("r2", file.bus_wiring("r2")) as second:
        await until(lambda: lane_to(second, "r1") == "ZeroMQ" and second.got)
        with monkeypatch.context() as stalled:
            stalled.setattr(first._publisher, "send", lambda _: None)
            await until(lambda: lane_to(second, "r1") == "unicast")
            await hears(second, "r1")
        await until(lambda: lane_to(second, "r1") == "ZeroMQ")
        assert len(set(second.got)) == len(second.got)


@pytest.mark.parametrize("encrypted", [True, False])
async def test_always_needs_no_tcp_and_on_loopback_binds_nothing_else(tmp_path, monkeypatch, encrypted):
    monkeypatch.setattr(dialler, "HEAD_START", 60)
    file = fleet_of(tmp_path, encrypted=encrypted, bus={"datagrams": "always"})
    bound, bind = [], socket.socket.bind
    monkeypatch.setattr(socket.socket, "bind", lambda self, address: bound.append(address[0]) or bind(self, address))
    async with running("r1", file.bus_wiring("r1")), running("r2", file.bus_wiring("r2")) as second:
        await hears(second, "r1")
        assert second.peers["r1"].tcp.heard < 0 and lane_to(second, "r1") == "unicast"
    assert bound == ["127.0.0.1"] * 2


async def test_a_peer_with_no_lane_and_released_keys_is_heard_over_zeromq(tmp_path):
    file = fleet_of(tmp_path, bus={"datagrams": "always"})
    new = file.bus_wiring("r1")
    (file.key_folder / keys.CERTIFICATES).unlink()
    async with running("r1", new) as first, running("r2", file.bus_wiring("r2")) as second:
        await hears(first, "r2"), await hears(second, "r1")
        assert second.lane is None


async def test_a_new_robot_joins_those_who_never_heard_of_it_until_it_is_revoked(tmp_path):
    file = fleet_of(tmp_path, ("r1", "r2"))
    old = {name: file.bus_wiring(name) for name in ("r1", "r2")}
    keys.renew_keys(file.key_folder, ["r1", "r2", "r3"], [])
    joining = fleet_of(tmp_path, ("r1", "r2", "r3")).bus_wiring("r3")
    fleet_key = FleetKey(keys._raw(keys._read(keys.secret_file(file.key_folder, keys.FLEET), keys._Secret).secret))
    async with (
        running("r1", old["r1"]) as first,
        running("r2", old["r2"]) as second,
        running("r3", replace(joining, peers=file.fleet.addresses)) as third,
    ):
        await until(lambda: "r3" in first.peers and min(first.peers["r3"].tcp.heard, third.peers["r1"].tcp.heard) > 0)
        first.wiring.trust.verifier.revoke(fleet_key.revoke("r3", 1))
        await until(lambda: third.refusals == {"r1": Failure.OUR_KEY_IS_UNLISTED})
        first.got.clear(), third.got.clear()
        await hears(second, "r1")
        assert {peer for peer, _ in first.got} == {peer for peer, _ in third.got} == {"r2"}


async def test_a_node_with_keys_of_another_deployment_says_so(tmp_path):
    file, other = fleet_of(tmp_path), fleet_of(tmp_path / "other")
    stranger = replace(other.bus_wiring("r2"), peers={"r1": file.fleet.addresses["r1"]})
    with structlog.testing.capture_logs() as logged:
        async with running("r1", file.bus_wiring("r1")) as first, running("r2", stranger) as second:
            await until(lambda: second.refusals)
    assert any(line["event"] == "key refused" and line.get("by") == "r1" for line in logged)
    assert first.counters()["datagrams_unlisted"] and not first.got and not second.got


@pytest.mark.parametrize("datagrams", ["always", "never"])
async def test_a_laptop_hears_the_fleet_and_exchanges_control_frames(tmp_path, datagrams):
    file = fleet_of(tmp_path, ["r1"], bus={"datagrams": datagrams})
    async with running("r1", file.bus_wiring("r1")) as node, running("", file.bus_wiring(keys.OBSERVER)) as laptop:
        await hears(laptop, "r1")
        await until(lambda: laptop.send_control(CONTROL + b"stop") or node.frames)
        await until(lambda: node.send_control(CONTROL + b"done") or laptop.frames)
    assert (set(node.frames), set(laptop.frames), node.got) == ({CONTROL + b"stop"}, {CONTROL + b"done"}, [])


async def test_a_taken_udp_port_does_not_stop_the_lane(tmp_path):
    file = fleet_of(tmp_path, bus={"datagrams": "always"})
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind(("127.0.0.1", lane_port(file.fleet.addresses["r1"].port)))
        async with running("r1", file.bus_wiring("r1")), running("r2", file.bus_wiring("r2")) as second:
            await until(lambda: "r1" in second.peers and second.peers["r1"].lane_carried > 0)


async def test_names_that_are_switched_off_do_not_hold_up_a_live_one(tmp_path, monkeypatch):
    file, over, look_up = fleet_of(tmp_path, bus={"datagrams": "never"}), threading.Event(), socket.getaddrinfo

    def slowly(host, port, **options):
        if host.startswith("off"):
            over.wait()
            raise socket.gaierror
        return look_up("127.0.0.1", port, **options)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    peers = {f"off{number}": Address(f"off{number}.local", 7400) for number in range(50)}
    peers["r1"] = file.fleet.addresses["r1"]._replace(host="r1.local")
    try:
        async with (
            running("r1", file.bus_wiring("r1")),
            running("r2", replace(file.bus_wiring("r2"), peers=peers)) as one,
        ):
            await hears(one, "r1")
    finally:
        over.set()


def test_silent_peers_share_a_few_tries_and_each_has_its_turn():
    peers, choosing, tried = (
        [Peer(Address(f"10.0.0.{number}", 7400)) for number in range(20)],
        Dialler(0, "auto"),
        set(),
    )
    assert all(choosing.choose(0, peers))
    for now in range(3, 36):
        peers[0].lane_heard, peers[0].proven = now, Address("10.0.1.1", 7400)
        moved, *silent = choosing.choose(now, peers)
        assert moved == peers[0].proven and sum(map(bool, silent)) == dialler.MAX_TRIES
        tried |= {*silent} - {None}
    assert len(tried) == 19


async def test_the_doctor_measures_loss_and_asks_a_running_node_for_its_lanes(tmp_path, monkeypatch):
    file, dice = fleet_of(tmp_path, ("r1", "r2", "r3"), bus={"datagrams": "always"}), random.Random(1)
    receive = Lane.receive
    monkeypatch.setattr(Lane, "receive", lambda *given: dice.random() < 0.3 or receive(*given))
    async with (
        running("r1", file.bus_wiring("r1")),
        running("r2", file.bus_wiring("r2")),
        running("r3", replace(file.bus_wiring("r3"), datagrams="never")),
    ):
        own, lossy, without_lane = await _check_bus(file, "r1")
    assert own.text.startswith("is running") and lossy.verdict == without_lane.verdict == "check"
    assert 10 < int(re.search(r"(\d+) % lost", lossy.text)[1]) < 55 and lossy.text.endswith("uses unicast datagrams")
    assert "uses ZeroMQ alone" in without_lane.text and "UDP port" in without_lane.fix


def test_silent_addresses_share_a_few_beacons_in_the_fleets_own_networks_alone():
    lane, sockets = Mock(claims={}, links={}), Mock()
    peers = {f"r{number}": Peer(Address(f"10.0.0.{number}", 7400)) for number in range(20)}
    discovery = Discovery(0, lane, sockets, peers, [peer.listed for peer in peers.values()], is_guest=False)
    for tick in range(130):
        discovery.tick(tick / 10)
        if tick == 30:
            lane.call.reset_mock()
    called = [call.args[0] for call in lane.call.call_args_list]
    assert len(called) <= 30 and set(called) == {(peer.listed.host, 7300) for peer in peers.values()}
    sockets.choose_networks.assert_called_with({peer.listed.host for peer in peers.values()})
