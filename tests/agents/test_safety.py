import math
from collections import Counter

import numpy as np
import pytest

from covey import Behaviour, Drive, Scan
from covey.agents.agent import Agent
from covey.agents.description import Inputs, RobotDescription, SwarmDescription, node_settings
from covey.agents.events import STOP, Ordered, Tick
from covey.agents.safety import SafetyCheck
from covey.agents.settings import NodeSettings, PriorSigma, Start
from covey.fusion.filter.state import Status
from covey.sensors.samples import INVALID_BEAM, NOTHING_IN_REACH, Command, Gyro, pack_beams
from tests.support import sim

AHEAD = Drive([0.5, 0, 0], [0, 0, 0])
CORNERS = {"a1": [0, 0, 2], "a2": [20, 0, 2], "a3": [20, 15, 2], "a4": [0, 15, 2]}


class Rover:
    """An agent with no anchors whose behaviour asks for `wanted`, past the seconds in which it starts."""

    def __init__(self, safety=None, **inputs):
        self.wanted, self.t, self.last, self.scan = STOP, 0.0, STOP, None

        class Asks(Behaviour):
            def step(_, robot):
                self.scan = robot.scan
                return self.wanted

        swarm = SwarmDescription(motion="planar", filter={"particles": 200}, safety=safety or {})
        start = Start(known_to=PriorSigma(position=0.01, attitude=0.05))
        robot = RobotDescription(behaviour="own.py:Asks", speed=0.5), Inputs(start, **inputs)
        self.agent = Agent(node_settings(swarm, {}, {"r1": robot})["r1"], 1, 0.0, Asks)
        self.run(4)
        self.wanted = AHEAD

    def run(self, seconds, echo=True, beams=None, period=0.2):
        for _ in range(round(seconds / period)):
            samples = [Gyro(self.t, self.last.w), *([Command(self.t, *self.last)] if echo else [])]
            self.t += period
            if beams is not None:
                samples.append(Scan(self.t, 0.0, math.tau / len(beams), pack_beams(np.array(beams, float), 0.1, 10)))
            actions = [action for event in (*samples, Tick(self.t)) for action in self.agent.handle(self.t, event)]
            (self.last,) = (action for action in actions if isinstance(action, Drive))
        assert (self.last == STOP) == bool(self.agent.stop_reason()) or self.wanted == STOP
        return self.agent.stop_reason()


@pytest.mark.parametrize(
    ("safety", "wanted", "given"),
    [
        ({}, Drive((99, 0, 0), (0, 0, 3.3)), (1.5, 0, 0, 0, 0, 0.05)),
        ({}, Drive((1, 0, 0), (0, 0, -8)), (0.25, 0, 0, 0, 0, -2)),
        ({"max_speed": 1, "max_turn_rate": 9}, Drive((-3, 4, 0), (0, 0, 10)), (-0.6, 0.8, 0, 0, 0, 2)),
    ],
)
def test_a_command_is_slowed_along_its_own_arc_and_counted(safety, wanted, given):
    rover = Rover(safety)
    rover.run(1)
    assert rover.last == AHEAD and not rover.agent.counters["drives_limited"]
    rover.wanted = wanted
    rover.run(1)
    assert [*rover.last.v, *rover.last.w] == pytest.approx(given) and rover.agent.counters["drives_limited"] == 5


def test_it_stands_while_its_commands_do_not_come_back():
    rover = Rover()
    assert rover.run(1.4, echo=False) == "no_echo" == rover.run(30, echo=False)
    assert rover.run(0.4) is None


def test_a_command_that_holds_until_the_next_need_come_back_only_once():
    rover = Rover(command_timeout=None)
    assert rover.run(0.4) is None and rover.run(5, echo=False) is None
    rover.wanted = Drive((0.2, 0, 0), (0, 0, 0))
    assert rover.run(2, echo=False) == "no_echo"


def test_with_no_anchors_it_dead_reckons_on_unless_a_limit_is_stated_or_its_samples_have_a_gap():
    rover, limited = Rover(), Rover({"max_sigma": 1})
    assert (rover.run(60), limited.run(60)) == (None, "uncertain")
    assert rover.run(60, period=60) == "uncertain" == rover.run(10)


@pytest.mark.parametrize(
    ("beams", "reason"),
    [
        ([3] * 36, None),
        ([math.inf] * 36, None),
        ([3] * 9 + [math.nan] * 18 + [3] * 9, None),
        ([math.nan] * 3 + [3] * 30 + [math.nan] * 3, "blind"),
        ([math.nan] * 36, "blind"),
        ([0] * 36, "blind"),
        (None, "blind"),
    ],
)
def test_only_valid_beams_are_sight(beams, reason):
    rover = Rover(has_lidar=True)
    assert rover.run(1, beams=[3] * 36) is None
    assert rover.run(1, beams=beams) == reason
    assert rover.scan is None or not np.isnan(rover.scan.ranges).any()


def test_a_serial_lidar_that_gives_only_zeros_is_blind():
    assert not Scan(0, 0, 0.1, bytes(20)).has_sight() and Scan(0, 0, 0.1, bytes(18) + b"\xe8\x03").has_sight()


def test_beams_are_read_as_rep_117_says():
    packed = pack_beams(np.array([2, -math.inf, math.inf, 11, 0.05, 0, -1, math.nan]), 0.1, 10)
    assert np.frombuffer(packed, "<u2").tolist() == [2000, 100, *[NOTHING_IN_REACH] * 2, *[INVALID_BEAM] * 4]


def test_robots_that_never_heard_an_anchor_stand_and_say_why(tmp_path):
    each = {"r1": {"start": [5, 5, 0], "waypoints": [[9, 5, 0]]}, "r2": {"start": [5, 8, 0], "waypoints": [[9, 8, 0]]}}
    agents = {"count": 2, "start_known_to": None, "each": each, "confined": False}
    result = sim(tmp_path, motion="planar", anchors=CORNERS, agents=agents, faults=[{"kill": list(CORNERS)}])
    assert result.truth("r1")[-1, 1:3].tolist() == [5, 5] and result.metrics["stopped"] == 1
    assert any("held r1" in note and "range to the anchors" in note for note in result.report["notes"])


def test_the_operator_holds_a_robot_and_lets_it_go():
    rover = Rover()
    for held, reason in ((True, "operator"), (False, None)):
        rover.agent.handle(rover.t, Ordered(rover.t, held, ""))
        assert rover.run(0.2) == rover.run(3) == reason


def test_the_operator_holds_a_robot_with_no_behaviour_too():
    agent = Agent(NodeSettings(name="r1", filter={"particles": 100}), 1, 0.0)
    assert STOP not in agent.handle(0.2, Tick(0.2))
    agent.handle(0.3, Ordered(0.3, True, ""))
    assert STOP in agent.handle(0.4, Tick(0.4)) and agent.stop_reason() == "operator"


def test_an_ambiguous_pose_stops_a_robot_that_steers():
    rover = Rover()
    pose = rover.agent.handle(rover.t + 0.2, Tick(rover.t + 0.2))[0]
    check, ambiguous = SafetyCheck(rover.agent.settings, Counter()), pose.estimate._replace(status=Status.AMBIGUOUS)
    assert check.check(pose.t, ambiguous, None) is None
    assert check.check(pose.t, ambiguous, AHEAD) == STOP and check.reason == "ambiguous"
