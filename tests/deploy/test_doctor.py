import asyncio
import contextlib
import itertools
import os
import re
import termios
import time
from functools import partial

from covey.deploy.doctor import devices
from covey.deploy.doctor.examination import examine
from covey.deploy.fleet import load_fleet
from covey.deploy.keys import renew_keys
from covey.sensors.device import Device, RadioSetup
from covey.sensors.samples import Gyro, Ranges
from covey.simulator.devices.rig import PtyDevice
from tests.deploy.fleets import Running, write_fleet
from tests.support import covey

NAMES = {"1": "a1", "2": "a2", "4": "r1"}


@contextlib.asynccontextmanager
async def playing(protocol, path, rate=50, peers=(), only_at=None, prints=None):
    """With `only_at`, any other baud rate gets noise, as on a wire."""

    async def play():
        start, sent = time.monotonic(), 0
        while await asyncio.sleep(1 / rate, True):
            before, sent = sent, int((time.monotonic() - start) * rate)
            times = [start + index / rate for index in range(before, sent)]
            if only_at and termios.tcgetattr(listener)[5] != only_at:
                device.write(b"\xf8\x00\x80" * 9)
            else:
                device.send([Ranges(t, peers, [5.0] * len(peers)) if peers else Gyro(t, (0, 0, 0.1)) for t in times])

    device = PtyDevice(protocol, path, setup=RadioSetup(pattern=prints))
    device.firmware.answer(b"\r\rlec\rAT+SETRPT=1\r\nINITF -MULTI -ADDR=4 -PADDR=1\r\n")  # as its user has left it
    listener, task = os.open(path, os.O_RDONLY | os.O_NOCTTY), asyncio.create_task(play())
    yield
    task.cancel()
    os.close(listener)
    device.unplug()


async def findings(folder, played, stated, role="imu", rate=None, setup=None, **how):
    path = folder / f"port-{id(asyncio.current_task())}"
    async with playing(played, path, **how):
        device = Device(stated, str(path), rate=rate, setup=setup or RadioSetup())
        found = await devices.check_device("r1", role, device, NAMES)
    return " | ".join(f"{one.verdict}: {one.text}; {one.fix}" for one in found)


async def test_what_is_wrong_with_a_device(tmp_path):
    good, other, swapped, baud, slow, ids = await asyncio.gather(
        findings(tmp_path, "xsens", "xsens"),
        findings(tmp_path, "witmotion", "xsens"),
        findings(tmp_path, "linktrack", "xsens", peers=["1"]),
        findings(tmp_path, "xsens", "xsens", only_at=termios.B921600),
        findings(tmp_path, "xsens", "xsens", rate=200),
        findings(tmp_path, "linktrack", "linktrack", "radio", peers=["1", "77"]),
    )
    assert good.startswith("ok: xsens") and "|" not in good
    assert "FAULT: wrong protocol" in other and "write protocol: witmotion" in other
    assert "the ports may be swapped" in swapped
    assert "FAULT: wrong baud rate" in baud and "write baud: 921600" in baud
    assert "FAULT: only" in slow and "200 are expected" in slow
    assert "ok: to a1" in ids and "FAULT: unknown radio id 77" in ids and "check: none to a2" in ids


async def test_each_radio_is_told_from_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "LISTEN_PER_BAUD", 0.05)
    radio = partial(findings, tmp_path, role="radio", peers=["1"], rate=20)
    pairs = list(itertools.permutations(("dwm3001", "mauwb", "pattern", "dwm1001", "linktrack"), 2))
    wrong_tag, default, unknown, *found = await asyncio.gather(
        radio("mauwb", "mauwb", setup=RadioSetup("tag:4")),
        radio("pattern", "pattern", setup=RadioSetup(pattern="{peer};{range}")),
        radio("pattern", "mauwb", prints="<{peer}|{range}>"),
        *(radio(*pair) for pair in pairs),
    )
    for (played, stated), said in zip(pairs, found, strict=True):
        assert f"speaks {played}, not {stated}; write protocol: {played}" in said
    assert "wrong id: it reports the ranges of tag:0, but its id is tag:4" in wrong_tag
    assert "wrong pattern" in default and "but prints '<1|5.000>'; write protocol: pattern" in unknown


async def test_a_port_that_is_missing_or_forbidden(tmp_path):
    async def said(port):
        return (await devices.check_device("r1", "imu", Device("xsens", str(port)), {}))[0].text

    (tmp_path / "file").touch()
    assert "does not exist" in await said(tmp_path / "gone")
    assert "is not a serial port" in await said(tmp_path / "file")
    port = PtyDevice("xsens")
    os.chmod(port.port, 0)  # noqa: PTH101
    as_root = os.getuid() == 0
    try:
        if as_root:  # whom nothing is forbidden
            os.setresuid(65534, 65534, 0)
        assert "permission to open" in await said(port.port)
    finally:
        if as_root:
            os.setresuid(0, 0, 0)
        port.unplug()


def test_peers_keys_and_anchors(tmp_path):
    in_line = {"a1": [0, 0, 2], "a2": [5, 0, 2], "a3": [9, 0, 2]}
    fleet = write_fleet(tmp_path, in_line, keys="keys")
    names = list(load_fleet(fleet).fleet.nodes)
    assert "run covey deploy" in asyncio.run(examine(load_fleet(fleet), "a1"))[1].fix
    renew_keys(tmp_path / "keys", names, [])
    with Running(fleet, "a1") as first, Running(fleet, "a2") as second:
        first.logged("peer heard"), second.logged("peer heard")
        renew_keys(tmp_path / "keys", names, ["a2"])
        done = covey("doctor", fleet, "--id", "r1")
    assert done.returncode == 1
    lines = {line[7:14].strip(): line for line in done.stdout.splitlines()}
    assert "one line" in lines["anchors"] and lines["keys"].startswith("ok") and lines["peer a1"].startswith("ok")
    assert "wrong key" in lines["peer a2"] and "is silent" in lines["peer a3"] and "none came" in lines["cmd_vel"]
    assert re.search(r": \d+ % lost, [\d.]+ ms round trip; would use (ZeroMQ|unicast)", lines["peer a1"])
    assert done.stdout.count("FAULT") == 3
