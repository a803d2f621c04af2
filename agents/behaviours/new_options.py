"""What `covey send` makes of a behaviour's options."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import Field, ValidationError

from covey.agents.behaviours.formation import FormationOptions
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.description import MAX_GOAL_DISTANCE
from covey.files.places import Point
from covey.files.settings import Settings


class _Route(Settings):
    waypoints: Annotated[tuple[Point, ...], Field(min_length=1)]


def new_options(
    behaviour: str | None, options: Mapping[str, Any], changes: Mapping[str, Any], position: Sequence[float]
) -> dict[str, Any]:
    """Return the options with the changes made. Raise ValueError, with the reason, if the robot cannot take them."""
    if behaviour is None:
        raise ValueError("it has no behaviour")
    if behaviour == "waypoints":
        route = dict(changes)
        if isinstance(goal := route.pop("goal", None), list):
            route["waypoints"] = [[*goal, position[2]][:3]]  # with no z, it keeps its height
        return {**options, **_checked(_Route, route, behaviour)}
    if behaviour == "formation":
        return _checked(FormationOptions, {**options, **changes}, behaviour)
    if behaviour == "navigate":
        orders = _checked(Orders, {key: options[key] for key in Orders.model_fields} | dict(changes), behaviour)
        if orders["goal"] is None or max(abs(orders["goal"][at] - position[at]) for at in (0, 1)) > MAX_GOAL_DISTANCE:
            raise ValueError(f"navigate needs a goal within {MAX_GOAL_DISTANCE:g} m")
        return {**options, **orders}
    return _merged(options, changes)


def _checked(model: type[Settings], given: Mapping[str, Any], behaviour: str) -> dict[str, Any]:
    for key in given.keys() - model.model_fields.keys():
        raise ValueError(f"{behaviour} has no option '{key}'")
    try:
        return model.model_validate(given).model_dump(mode="json")
    except ValidationError as errors:
        error = errors.errors()[0]
        raise ValueError(f"{'.'.join(map(str, error['loc']))}: {error['msg']}") from None


def _merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    both = {key for key, value in new.items() if isinstance(value, dict) and isinstance(old.get(key), dict)}
    return {**old, **new} | {key: _merged(old[key], new[key]) for key in both}
