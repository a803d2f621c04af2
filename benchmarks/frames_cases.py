"""The swarms that benchmarks/frames.py measures, and a run that also looks at what each robot has of its neighbours."""

import copy
import dataclasses

import numpy as np

from covey.agents.behaviours.frames import Transform
from covey.api.arguments import overrides_of
from covey.api.runs import result_of, simulation_of

CHI2_95 = {2: 5.991, 3: 7.815}


def rovers(count, side, reach=None, **keys):
    area = [[0, 0, 0], [side, side, 0]]
    return {
        "motion": "planar",
        "duration": 120,
        "agents": {"count": count, "area": area, "confined": True, "speed": 0.5, "start_known_to": None},
        "noise": {"range": 0.1, "velocity": 0.02, "gyro": 0.005},
        "radio": {"reach": reach},
        "score": {"from": 40},
    } | keys


EIGHT, FOURTEEN = rovers(8, 24), rovers(14, 32, 20)
HUNDRED = rovers(100, 100, 20, network={"reach": 20})


def watched(scenario, settings):
    """Return the result, and for each look from `score.from` on, a neighbour's error and whether that was inside."""
    run, looks = simulation_of(copy.deepcopy(scenario), overrides_of(settings)), []
    since, axes = run.plan.settings.score.start, 2 if run.plan.settings.motion == "planar" else 3

    def look(t, life, _):
        if t >= since and abs(t - round(t)) < 1e-6 and not life.birth.node.is_anchor:
            looks.append((t, life.node.name, life.node.relative()))

    def work(results, progress):
        results.after_step = look
        run.work(results, progress)

    result, errors = result_of(dataclasses.replace(run, work=work)), []
    truth = {name: {round(row[0], 3): row[1:] for row in rows.tolist()} for name, rows in result.truth.items()}
    for t, name, relative in looks:
        back = Transform.of_pose(truth[name][round(t)][:3], truth[name][round(t)][3:]).inverse()
        for peer, (place, covariance) in relative.items():
            error = (place - back.apply(truth[peer][round(t)][:3]))[:axes]
            errors.append((np.linalg.norm(error), error @ np.linalg.solve(covariance[:axes, :axes], error)))
    distances, nees = np.reshape(errors, (-1, 2)).T
    return result, distances, nees <= CHI2_95[axes]
