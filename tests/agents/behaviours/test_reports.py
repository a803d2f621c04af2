import json

import numpy as np
import pytest

from tests.agents.behaviours.bench import Bench


def counting(report=dict, metrics=dict):
    """Step a behaviour for two seconds, with a look at its report in between. Return its draws and that report."""
    draws = []

    class Counting:
        def step(self, robot):
            self.robot = robot
            draws.append(robot.random.random())

        def report(self):
            return report() if report is dict else report(self.robot)

        def metrics(self):
            return metrics()

    bench = Bench()
    bench.start("r1", Counting)
    bench.run(1)
    read = bench.report("r1")
    bench.run(1)
    assert json.loads(json.dumps(read, allow_nan=False)) == read
    return draws, read


def test_arrays_and_numpy_numbers_become_plain_data():
    given = {"at": np.array([1.0, np.nan]), "in": [{np.int64(2): np.float32(0.5)}], "is": np.bool_(True)}
    assert counting(lambda robot: given)[1] == {"at": [1.0, None], "in": [{"2": 0.5}], "is": True}


@pytest.mark.parametrize(
    ("report", "said"),
    [
        (lambda robot: 1 / 0, "ZeroDivisionError"),
        (lambda robot: exit(3), "SystemExit"),
        (lambda robot: 5, "TypeError"),
        (lambda robot: {"fine": 1, "odd": object()}, "report()['odd']"),
        (lambda robot: {"draw": robot.random.random(), "sent": robot.send("topic", 1)}, "only step may send"),
    ],
)
def test_a_report_that_cannot_be_read_is_said_to_be_so_and_changes_nothing(report, said):
    draws, read = counting(report)
    assert draws == counting()[0] and len(draws) == 10
    assert said in read["report_error"] and not {"error", "finding"} & set(read)
    assert ("fine" in read) == ("odd" in said)


def test_metrics_are_finite_numbers_with_plain_names():
    read = counting(metrics=lambda: {"miss": np.float32(0.5), "done": np.bool_(True), "not_yet": None, "n": 3})[1]
    assert read == {"metrics": {"miss": 0.5, "done": 1.0, "n": 3.0}}


@pytest.mark.parametrize("bad", [{"x": np.nan}, {"x": "1"}, {"x": [1]}, {"x": 10**400}, {"x.min": 1}, {4: 1}])
def test_a_bad_metric_is_named_and_left_out(bad):
    read = counting(metrics=lambda: bad | {"good": 1})[1]
    assert read["metrics"] == {"good": 1} and repr(*bad) in read["metrics_error"]


def test_metrics_are_bounded_and_a_report_cannot_spoil_their_key():
    read = counting(metrics=lambda: {f"m{n}": n for n in range(100)})[1]
    assert len(read["metrics"]) == 32 and "32" in read["metrics_error"]
    assert counting(lambda robot: {"metrics": ["a"]})[1] == {"report_metrics": ["a"]}


def test_a_failure_has_its_traceback_from_the_behaviours_own_frames_on():
    class Failing:
        def step(self, robot):
            return self.helper(robot)

        def helper(self, robot):
            return robot.options["missing"]

    bench = Bench()
    bench.start("r1", Failing)
    bench.run(1)
    read = bench.report("r1")
    frames = [line.split(" in ")[-1] for line in read["traceback"].splitlines() if line.startswith("  File")]
    assert frames == ["step", "helper"] and read["traceback"].endswith("KeyError: 'missing'\n")
    assert read["error"].startswith("test_reports.py:") and read["finding"] == "error"
