"""What `physics: mujoco` asks of a scenario."""

from covey.files.settings import SettingError
from covey.scenarios.schema import Ground, Scenario

MAX_ROVERS = 200
MAX_SPEED = 2.0  # m/s
MAX_TILT = 0.12  # rad; on steeper ground some slopes are more than the wheels can climb


def fit_for_physics(scenario: Scenario) -> Scenario:
    """With ground for the rovers to drive on. Raises SettingError for what they cannot do."""
    if scenario.physics == "kinematic":
        return scenario
    agents, otherwise = scenario.agents, "or use physics: kinematic"
    if scenario.mission:
        raise SettingError(("physics",), "mujoco has no walls, so it cannot run a mission", "use physics: kinematic")
    if agents.count > MAX_ROVERS:
        raise SettingError(("agents", "count"), f"mujoco takes {MAX_ROVERS} rovers", f"lower it, {otherwise}")
    for name in agents.names:
        if agents.speed_of(name) > MAX_SPEED:
            key = ("agents", "speed") if agents.one(name).speed is None else ("agents", "each", name, "speed")
            raise SettingError(key, f"mujoco's rovers do {MAX_SPEED:g} m/s at the most", f"lower it, {otherwise}")
    if scenario.ground and scenario.ground.tilt > MAX_TILT:
        cause = f"mujoco's rovers cannot climb ground that tilts by over {MAX_TILT:g} rad"
        raise SettingError(("ground", "tilt"), cause, f"lower it, {otherwise}")
    needs_ground = scenario.motion == "free" and not scenario.ground
    return scenario.model_copy(update={"ground": Ground()}) if needs_ground else scenario
