"""What the page's sources give, and what the scene makes of it. The server is real; there is no browser."""

import contextlib
import socket
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.deploy.fleet import load_fleet
from covey.files.errors import InputError
from covey.files.yaml_file import dump_yaml
from covey.viewer.page.finished import FinishedRun
from covey.viewer.page.links import links_of
from covey.viewer.page.live_fleet import following
from covey.viewer.page.moment import Backdrop, Moment, NodeState
from covey.viewer.page.scene import LAYERS, Choices, Scene
from covey.viewer.page.server import serving
from covey.viewer.page.trails import PoseTrail
from covey.viewer.result import open_result
from covey.viewer.site import Site
from tests.support import COVEY, Result, wait_until

UTM = np.array([690_000.0, 5_330_000.0, 500.0])


@pytest.fixture
def server():
    with serving(0) as running:
        yield running


def drawn(server, scene, moment, layers=LAYERS):
    scene.draw(moment, links_of(moment.nodes), Choices("r1", layers, 1, None))
    return lambda name: (found := server.scene.get_handle_by_name(f"/{name}")) and found.visible and found


def test_a_finished_run_shows_its_particles_links_and_landmarks(finished, server):
    source = FinishedRun(open_result(finished))
    scene, moment = Scene(server, source.setting), source.at(6.0, "r1")
    assert links_of(moment.nodes).groups == [["r2", "r3", "a2", "a3", "a4"], ["r1", "a1"]]
    cloud, pose = moment.nodes["r2"].particles, Result(finished).poses("r2", since=6)[0]
    assert np.average(cloud[:, :3], axis=0, weights=cloud[:, 3]) == pytest.approx(pose[1:4], abs=0.15)

    found = drawn(server, scene, moment)
    assert len(found("particles").points) == 450 and len(np.unique(found("particles").colors, axis=0)) > 20
    assert len(found("ellipsoids").batched_positions) == 3 and len(found("links/chosen").points) == 1
    assert len(found("world/landmarks").batched_positions) == len(moment.world["landmarks"]) > 0
    assert not drawn(server, scene, moment, layers=["Links"])("particles")

    statuses = [source.at(t, "r1").nodes["r3"].status for t in (0.0, 8.0, 10.0)]
    assert statuses == ["starting", "tracking", "killed"] and drawn(server, scene, source.at(0.0, "a1"))("anchors")


def test_a_mission_is_drawn_to_the_centimetre_in_utm_coordinates(server):
    def robot(x, **report):
        trail = PoseTrail()
        trail.add_pose(1.0, [*(UTM + np.array([x, 0, 0])), 0, 0, 0, 1, 0, 0, 0, 4, 0, 0, 1, 0, 0], "tracking", "world")
        return NodeState("tracking", trail.track(), behaviour=report)

    points = [{"place": (UTM[:2] + step).tolist()} for step in (1, 2, 3)]
    nodes = {"r1": robot(0, leader="r1", tracker_points=points), "r2": robot(0.01, leader="r1"), "r3": robot(5)}
    site = Site({}, np.array([[*UTM[:2], *(UTM[:2] + 9)]]))
    scene = Scene(server, Backdrop("m", True, list(nodes), site, UTM[None], Orders(goal=tuple(UTM[:2] + 8))))
    found = drawn(server, scene, Moment(1.0, "", nodes))

    assert np.diff(found("ellipsoids").batched_positions[:, 0]) == pytest.approx([0.01, 4.99], abs=1e-4)
    assert sorted(found("ellipsoids").batched_scales[0]) == pytest.approx([0, 2.448, 4.895], abs=0.01)
    assert len(found("mission/tracker_points").batched_positions) == 3 and found("mission/goal") and found("map/tops")
    first, second, third = (scene.colour_of(*node) for node in nodes.items())
    assert first == second != third


def test_links_that_are_heard_one_way_and_nodes_that_are_down():
    hearing = {"r1": ["r2", "r4"], "r2": [], "r3": ["r4"], "r4": ["r1", "r3"]}
    nodes = {name: NodeState("tracking", heard=peers) for name, peers in hearing.items()}
    assert links_of(nodes) == ({("r1", "r2"): False, ("r1", "r4"): True, ("r3", "r4"): True}, [list(nodes)])
    assert links_of(nodes | {"r4": replace(nodes["r4"], status="killed")}).groups == [["r1", "r2"], ["r3"]]


def test_the_server_shares_nothing_and_keeps_to_the_port_that_is_asked_for(server):
    assert server.request_share_url.__func__.__module__ == "covey.viewer.page.server"
    with pytest.raises(InputError, match="is taken"), serving(server.get_port()):
        pass


def test_a_live_fleet_is_followed_until_a_node_falls_silent(tmp_path, server):
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        first, second = (f"127.0.0.1:{taken.getsockname()[1]}" for taken in (one, other))
    agent = {"address": second, "start": [3, 4, 0], "start_known_to": {"position": 0.01}}
    agent |= {"imu": {"protocol": "xsens", "port": "unplugged"}}
    anchors = {"a1": {"address": first, "position": [0, 0, 2]}, "a2": {"position": [9, 0, 2]}}
    path = tmp_path / "fleet.yaml"
    path.write_text(dump_yaml({"motion": "planar", "nodes": anchors | {"r1": agent}}))
    with (
        subprocess.Popen([*COVEY, "node", path, "--id", "r1"], stderr=subprocess.DEVNULL) as node,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(node.kill)
        fleet = stack.enter_context(following(load_fleet(path)))

        def now():
            return fleet.moment("r1", frozenset())

        moment = wait_until(lambda: (seen := now()).nodes["r1"].byte_rate and len(seen.nodes["r1"].track.t) and seen)
        assert moment.nodes["r1"].track.places[-1] == pytest.approx([3, 4, 0], abs=1)
        moment = wait_until(lambda: (seen := now()).diagnoses and seen)
        assert [one.status for one in moment.nodes.values()] == ["silent", "radio_only", "imu_silent"]
        assert "1 of 2" in moment.caption and moment.diagnoses[0]["text"].startswith("r1: its imu is silent")
        assert drawn(server, Scene(server, fleet.setting), moment)("poses")
        fleet._observer.stop_fleet()
        wait_until(lambda: "every robot confirmed" in now().diagnoses[0]["text"])
        wait_until(lambda: "told to stand: operator" in now().nodes["r1"].remark)
        node.kill()
        wait_until(lambda: "last heard" in now().nodes["r1"].remark)
