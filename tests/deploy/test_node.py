"""One `covey node` process, as the robot's own software and systemd meet it."""

import asyncio
import math
import os
import re
import resource
import socket
import subprocess
import sys

import numpy as np

from covey.deploy.fleet import load_fleet
from covey.sensors.samples import Scan
from covey.simulator.devices.rig import PtyDevice
from tests.deploy.fleets import PLACED, Running, moving, robot_software, stopped, until, write_fleet
from tests.support import ROOT, covey, replay


def test_commands_in_poses_out_a_stop_at_the_end_and_an_exact_replay(tmp_path):
    fleet = write_fleet(tmp_path, {}, {"r1": PLACED})
    local = load_fleet(fleet).member("r1").local
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, robot_software(local) as exchange:
        systemd.bind(f"\0covey-test-{os.getpid()}")
        systemd.settimeout(300)
        with Running(fleet, "r1", env=os.environ | {"NOTIFY_SOCKET": f"@covey-test-{os.getpid()}"}) as node:
            assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            exchange(b"\xc1 not msgpack")
            exchange({"type": "view", "landmarks": {"door": [2, 0, 0]}})
            turning = {"type": "cmd_vel", "v": [1, 0, 0], "w": [0, 0, 0.5]}
            pose = until(exchange, lambda pose: pose["position"][1] > 0.2, turning)
            assert pose["orientation"][2] > 0.1 and np.linalg.eigvalsh(np.reshape(pose["cov"], (3, 3))).min() > 0

            client = re.search("```python\n(.*?)```", (ROOT / "docs" / "robot-software.md").read_text(), re.DOTALL)[1]
            assert len(client.strip().splitlines()) <= 10
            client = client.replace("tcp://127.0.0.1:7401", local.input).replace("tcp://127.0.0.1:7402", local.out)
            with subprocess.Popen([sys.executable, "-uc", client], stdout=subprocess.PIPE, text=True) as own:
                assert re.fullmatch(r"\w+ \[.+, .+, 0.0\]\n", own.stdout.readline())
                own.kill()
            twin = covey("node", fleet, "--id", "r1")
            assert twin.returncode == 3 and "is it running already?" in twin.stderr

            node.process.terminate()
            assert until(exchange, stopped("shutdown"))
            assert node.process.wait(60) == 0

    again = replay(tmp_path / "recordings", tmp_path / "again")
    assert abs(again.poses("r1")[:, 1:4] - pose["position"]).sum(axis=1).min() < 1e-5
    assert again.report["nodes"]["r1"]["lives"] == 1


def test_a_disk_that_takes_nothing_never_stops_the_pose(tmp_path):
    fleet = write_fleet(tmp_path, {}, {"r1": PLACED})
    with robot_software(load_fleet(fleet).member("r1").local) as exchange, Running(fleet, "r1") as node:
        first = exchange()
        resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (1, 1))  # its log is a file too
        assert until(exchange, lambda pose: pose["t"] > first["t"] + 2)["type"] == "pose"
        assert node.process.poll() is None


async def test_a_robot_drives_only_while_its_lidar_scans(tmp_path):
    own = PLACED | {"waypoints": [[9, 0, 0]], "lidar": {"protocol": "ld06", "port": "lidar"}}
    fleet = write_fleet(tmp_path, {}, {"r1": own})
    lidar = PtyDevice("ld06", tmp_path / "lidar")

    async def scan():
        while True:
            lidar.send([Scan(asyncio.get_running_loop().time(), 0, math.tau / 360, b"\xe8\x03" * 360)])
            await asyncio.sleep(0.1)

    with robot_software(load_fleet(fleet).member("r1").local) as exchange, Running(fleet, "r1"):
        assert await asyncio.to_thread(until, exchange, stopped("blind"))
        scanning = asyncio.create_task(scan())
        await asyncio.to_thread(until, exchange, moving)
        lidar.unplug()
        await asyncio.to_thread(until, exchange, stopped("blind"))
        scanning.cancel()


def test_what_keeps_a_node_from_starting(tmp_path):
    fleet = write_fleet(tmp_path, keys="keys")
    for name, said in (("r1", "run covey deploy"), ("r2", "has no such node")):
        done = covey("node", fleet, "--id", name)
        assert done.returncode == 2 and said in done.stderr
