import numpy as np
import pytest

from covey.agents.behaviours.frames import UNMOVED, Transform, facing
from covey.agents.behaviours.partial_swarm_slam import trail
from covey.agents.behaviours.partial_swarm_slam.inbox import Inbox
from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import OccupancyGrid
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.team import Doing, Team
from covey.testing import robot
from tests.agents.behaviours.partial_swarm_slam.ground import at

NAMES = ("r1", "r2", "r3", "r4")
NO_PATH = np.empty((0, 2))


class Member:
    def __init__(self, name, goal=(20, 0), frame="world"):
        self.robot, self.inbox = robot(name=name, team=NAMES, frame=frame), Inbox()
        self.goal, self.grid = at(*goal), OccupancyGrid(at(0, 0))
        self.team = Team(self.robot, self.goal, self.grid, self.inbox, Orders())
        self.team.orient(self.robot, UNMOVED, self.goal)
        self.team.tell_doing(self.robot, Doing.EXPLORING, NO_PATH, False)

    def finds_the_goal(self, *places):
        own = trail.Trail()
        for t, place in enumerate(places):
            own.add(t, at(*place), 2.0)
        self.robot.send("route", trail.pack_route(own.tracker_points(self.goal, 1.0), self.goal))
        return self

    def merges(self, frame, transform):
        merged = robot(frame=frame)
        self.team.orient(merged, transform, self.goal)
        self.robot.sent.update(merged.sent)

    def hears(self, *others, t=0.0, but=None):
        said = [(one.robot.name, *item) for one in others for item in one.robot.sent.items() if item[0] != but]
        now = robot(name=self.robot.name, t=t, messages=said)
        self.inbox.add(now)
        self.team.listen(now)
        return self

    def route(self):
        return np.array([point.place for point in self.team.route()])

    def may_cross(self, x, y):
        return bool(self.grid.driven[self.grid.cell((x, y))])


def test_a_split_sends_every_second_member_along_the_other_path():
    r1, r2, r3, r4 = map(Member, NAMES)
    r1.team.split(r1.robot, np.array([at(0, 0), at(0, 5)]))
    assert [one.hears(r1).team.group for one in (r2, r3, r4)] == [["r2", "r4"], ["r1", "r3"], ["r2", "r4"]]
    assert r2.team.sent_along[-1] == pytest.approx([0, 5]) and r4.team.sent_along is None


def test_one_that_is_silent_is_left_out_and_the_next_leads():
    r1, r2, r3, _ = map(Member, NAMES)
    assert r2.hears(r1, t=1).hears(r3, t=12).team.group == ["r2", "r3"]


def test_a_route_to_another_goal_is_not_taken():
    finder = Member("r1").finds_the_goal((0, 0), (10, 8))
    assert Member("r2").hears(finder).route() == pytest.approx(np.array([[0, 0], [10, 8], [20, 0]]))
    other = Member("r2", goal=(0, 20)).hears(finder)
    assert not other.team.route() and not other.team.mates


def test_a_mate_that_names_no_goal_is_believed_until_it_names_another():
    finder = Member("r1").finds_the_goal((0, 0), (10, 8))
    other = Member("r2", goal=(20, 10)).hears(finder, but="goal")
    assert other.team.route() and other.may_cross(10, 18)
    assert not other.hears(finder).team.route() and not other.may_cross(10, 18)


@pytest.mark.parametrize("who_merges", ["finder", "listener"])
def test_what_was_said_before_a_merge_is_placed_after_it(who_merges):
    to_listener = Transform.of_pose((5, 1, 0), facing(np.pi / 2))
    finder = Member("r1", frame="r1/1").finds_the_goal((0, 0), (10, 8))
    listener = Member("r2", goal=(5, 21), frame="r2/1")
    assert not listener.hears(finder).team.mates
    if who_merges == "finder":
        finder.merges("r2/1", to_listener)
        finder.robot.sent.pop("route")
        listener.hears(finder)
    else:
        listener.merges("r1/1", to_listener.inverse())
        listener.hears()
    assert listener.route() == pytest.approx(np.array([[5, 1], [-3, 11], [5, 21]])) and listener.may_cross(-3, 11)


@pytest.mark.parametrize("value", [None, 5, "text", b"\1", [], [[1]], {"a": 1}, [[], 1, 2, 3, 4, 5]])
def test_another_behaviours_use_of_the_same_topics_does_no_harm(value):
    for topic in ("goal", "doing", "splits", "leads", "route", "seen", "trail/0"):
        stranger = Member("r1")
        stranger.robot.send(topic, value)
        assert not Member("r2").hears(stranger).team.route()
