"""Chooses what moves the robots."""

import os

from covey.files.extras import require_extra
from covey.scenarios.schema import Scenario
from covey.simulator.bodies import Bodies


def bodies_of(scenario: Scenario) -> Bodies:
    if scenario.physics == "kinematic":
        return Bodies(scenario)
    os.environ.setdefault("MUJOCO_GL", "disable")  # nothing is drawn, so no graphics library is needed
    require_extra("physics", "mujoco", "physics: mujoco")
    from covey.simulator.rovers import Rovers

    return Rovers(scenario)
