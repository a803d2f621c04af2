from collections import Counter

import msgpack
import pytest

from covey.agents.behaviours.lives import Lives
from covey.agents.behaviours.packing import LIFE_KEY
from covey.agents.behaviours.post import Post
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from tests.agents.behaviours.bench import Bench


class Speaker:
    """Speaks once, and then stays quiet."""

    def __init__(self):
        self.heard, self.spoke = Counter(), False

    def step(self, robot):
        if not self.spoke:
            robot.send("word", f"{robot.name} {robot.options['word']}")
        if not robot.restarted:
            robot.remember(robot.options["word"])
        self.heard.update(message.value for message in robot.messages)
        self.spoke, self.past = True, (robot.restarted, robot.remembered)

    def report(self):
        return {"heard": self.heard, "past": self.past}


def started(bench=None, restarted=False, **words):
    bench = bench or Bench()
    for name, word in words.items():
        bench.start(name, Speaker, {"word": word}, restarted=restarted)
    bench.run(8)
    return bench


@pytest.mark.parametrize(("word", "restarted"), [("new", False), ("old", False), ("new", True)])
def test_what_an_anchor_holds_of_an_earlier_mission_is_not_delivered(word, restarted):
    bench = started(r1="old", r2="old", r3="old")
    bench.stop("r1", "r2", "r3")
    started(bench, restarted, r1=word, r2=word)
    assert bench.report("r1") == {"heard": {f"r2 {word}": 1}, "past": [False, word]}


def test_a_late_robot_hears_a_quiet_one_with_other_options_over_two_hops():
    bench = started(r1="leads")
    bench.cut = {frozenset(("r1", "r2"))}
    started(bench, r2="follows")
    assert bench.report("r2")["heard"] == {"r1 leads": 1} and bench.report("r1")["heard"] == {"r2 follows": 1}


def test_a_late_robot_hears_a_team_mate_that_has_died():
    bench = started(r1="go", r2="go")
    bench.stop("r1")
    assert started(bench, r3="go").report("r3")["heard"] == {"r1 go": 1, "r2 go": 1}


def test_a_robot_that_crashes_twice_keeps_its_memory_and_its_mission():
    bench = started(r1="leads", r2="follows")
    bench.stop("r1", "r2")
    bench.start("r2", Speaker, {"word": "follows"}, restarted=True)
    bench.run(0.8)  # too short to recall anything
    bench.stop("r2")
    started(bench, restarted=True, r2="follows")
    assert bench.report("r2") == {"heard": {"r1 leads": 1}, "past": [True, "follows"]}


def test_robots_that_are_given_new_options_one_by_one_leave_the_old_mission_behind():
    bench = started(r1="old", r2="old", r3="old")
    bench.stop("r1")
    started(bench, r1="new")
    bench.stop("r2", "r3")
    assert started(bench, r2="new").report("r2")["heard"] == {"r1 new": 1}


def test_a_quiet_neighbour_that_writes_no_life_record_is_heard(monkeypatch):
    due = Lives.due
    monkeypatch.setattr(Lives, "due", lambda self, now: None if self._origin[0] == "r1" else due(self, now))
    assert started(started(r1="early"), r2="late").report("r2")["heard"] == {"r1 early": 1}


@pytest.mark.parametrize(
    "body",
    [5, {}, [], [1, -1, 0, True, None, None, b"\xc0"], [1, 0, 0, True, "f", [1], b"\xc0"], [1, 0, 0, 1, 0, 0, b"\xc1"]],
)
def test_a_bad_life_record_is_refused(body):
    with pytest.raises(Refused, match="records_malformed"):
        Post("r1", print).admit(Record(("r2", 1), LIFE_KEY, 1, 0.0, msgpack.packb(body)))
