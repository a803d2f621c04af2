"""The metrics of report.json, and expectations on them."""

import operator
import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from covey.files import units

METRICS = {
    "position_rmse": "Root mean square of the position error, m; in x and y under `planar`.",
    "position_max": "The largest position error, m.",
    "horizontal_rmse": "As `position_rmse`, in x and y alone.",
    "attitude_rmse": "Root mean square of the angle between the estimated and the true attitude, rad.",
    "inside_95": "The share of position errors inside the claimed 95 % ellipsoid; under `planar`, ellipse.",
    "relative_rmse": "Root mean square of the error of where each agent's pose puts each other one, in its own body "
    "frame, m. Only agents in one frame are compared.",
    "shape_rmse": "As `position_rmse`, after the best rigid fit of the agents in each frame at each instant. A mirror "
    "image does not fit.",
    "time_to_common_frame": "When all the living agents were first in one frame, s.",
    "tracking": "The share of poses with the status `tracking`.",
    "late_steps": "The share of steps that ended over one period after they were due, or were skipped.",
    "bytes_per_node_second": "Bytes published, per node and second. A message counts once.",
    "bytes_per_second_most": "The same for the node that published the most.",
    "air_bytes_per_node_second": "Bytes that a fleet would put on the air, per node and second: every copy, header, "
    "acknowledgement and beacon.",
    "messages_lost": "The share of deliveries that the link model lost.",
    "messages_refused": "Messages dropped as malformed, oversize, not finite or from the wrong source.",
    "samples_refused": "Samples, device frames and log rows dropped as malformed, not finite, late or too many.",
    "records_refused": "Records of the world model dropped as malformed, not finite, not positive or over a limit.",
    "restarts": "How many times a node started again.",
    "landmarks_mapped": "The fewest undisputed landmarks that an agent ended with.",
    "landmarks_disputed": "The most disputed landmarks that an agent ended with.",
    "landmark_rmse": "Root mean square of the 3-D error of all agents' undisputed landmarks, m.",
    "landmark_inside_95": "The share of those errors inside the claimed 95 % ellipsoid.",
    "landmark_rmse_plain_sum": "As `landmark_rmse`, if all updates were summed with no gate.",
    "landmark_rmse_best_robot": "As `landmark_rmse`, for the agent whose own sightings alone give the least. "
    "It must have seen half as many landmarks as any other.",
    "worlds_agree": "1 if all agents ended with identical landmarks, else 0.",
    "time_to_agree": "If they did: the seconds to the last change of any agent's landmarks, from the last sighting or "
    "the last end of a partition, network fault, kill or pause.",
    "observations_missing": "Sightings that the agents living at the end have summed, and that some agent lacks.",
    "target_rmse": "Root mean square of the error of the undisputed targets, at the time each was last seen, m.",
    "liars_flagged": "The share of the agents that never lie who flagged the liar, over each `lie` with an offset.",
    "time_to_flag": "If all did: the longest that one took, from the start of the lie, s.",
    "arrived": "On a mission: the share of the living robots that arrived.",
    "mission_time": "If all did: when the last did, s.",
    "distance_total": "What all the robots drove, m.",
    "collisions": "How many times a robot touched a wall or another robot. With no mission, robots are 0.3 m wide "
    "and pass through each other.",
    "least_gap": "The nearest that one came to that, m. On a mission it is at most 0.5.",
    "formation_rmse": "Under `formation`: root mean square of the robots' true distances from their slots, "
    "after the best rigid fit at each instant, m.",
    "formation_max": "The largest such distance, m.",
    "stopped": "The share of the steps of robots with a behaviour at which the safety check held them.",
    "goal_unreachable": "1 if the robots saw all that they could reach, and the goal was not in it; else 0.",
    "route_bytes": "The size of the largest route that was broadcast.",
    "frames": "In how many frames the living agents ended.",
    "maps_differ": "If in one, with the same landmarks: the farthest that two agents place one apart, m.",
    "links_rejected": "The share of the observations in their last merges that were switched off.",
    "submap_bytes_most": "The most bytes that one agent's own submaps came to.",
    "merges_failed": "Merges that gave no result.",
    "false_flags": "How many robots that never lie were at some time flagged by some agent.",
}

OWN_METRICS = "behaviour."
"""What the name of a behaviour's own metric begins with."""

_OPERATORS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq, "<": operator.lt, ">": operator.gt}
_COMPARISON = re.compile(r"\s*(<=|>=|==|<|>)(.+)")
_UNITS = units.LENGTH | units.ANGLE | units.SHARE | units.TIME


def is_metric(name: str) -> bool:
    return name in METRICS or (name.startswith(OWN_METRICS) and name != OWN_METRICS)


def _comparisons(condition: object) -> list[tuple[str, Any]]:
    matches = [_COMPARISON.fullmatch(part) for part in condition.split(",")] if isinstance(condition, str) else [None]
    if not all(matches):
        raise ValueError('should be a comparison in quotes, such as "< 1" or ">= 90 %, <= 99 %"')
    return [(match[1], units.to_si(match[2], _UNITS)) for match in matches if match]


def _checked(condition: object) -> object:
    _comparisons(condition)
    return condition


Condition = Annotated[str, BeforeValidator(_checked)]


def judge(expect: dict[str, str], metrics: dict[str, float]) -> list[dict[str, Any]]:
    """An expectation on a metric that could not be measured fails."""
    return [
        {
            "metric": metric,
            "expected": condition,
            "value": metrics.get(metric),
            "passed": metric in metrics
            and all(_OPERATORS[sign](metrics[metric], limit) for sign, limit in _comparisons(condition)),
        }
        for metric, condition in expect.items()
    ]
