"""What a metric comes to over the seeds of one setting."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from covey.experiments.sweep.grid import Grid, Run, Setting
from covey.experiments.trials.trial import Outcome
from covey.scenarios.metrics import METRICS
from covey.scenarios.schema import Scenario

MAX_SHOWN = 4
_OF_MISSIONS = ("arrived", "mission_time", "distance_total", "collisions")
_OF_POSES = ("position_rmse", "attitude_rmse", "inside_95")


class Figure(NamedTuple):
    """One metric's statistics over the seeds of one setting."""

    runs: int
    """In which the metric was measured."""
    mean: float
    low_95: float | None
    """The 95 % confidence interval of the mean, by Student's t. One run gives none."""
    high_95: float | None
    deviation: float | None
    least: float
    most: float


def figure_of(values: Sequence[float]) -> Figure:
    count, mean = len(values), float(np.mean(values))
    if count == 1:
        return Figure(1, mean, None, None, None, mean, mean)
    deviation = float(np.std(values, ddof=1))
    margin = float(stdtrit(count - 1, 0.975)) * deviation / count**0.5
    return Figure(count, mean, mean - margin, mean + margin, deviation, min(values), max(values))


def outcomes_of(grid: Grid, setting: Setting, outcomes: Mapping[str, Outcome]) -> list[Outcome]:
    return [outcomes[key] for seed in grid.seeds if (key := Run(setting, seed).key) in outcomes]


def values_of(own: Sequence[Outcome], metric: str) -> list[float]:
    return [outcome.metrics[metric] for outcome in own if metric in outcome.metrics]


def figures_of(grid: Grid, setting: Setting, outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    own = outcomes_of(grid, setting, outcomes)
    return {metric: figure_of(values) for metric in METRICS if (values := values_of(own, metric))}


def chief_metrics(grid: Grid, outcomes: Mapping[str, Outcome]) -> list[str]:
    """List the metrics that the scenario expects something of, then the usual ones."""
    scenario = grid.settings[0].scenario
    measured = {metric for outcome in outcomes.values() for metric in outcome.metrics}
    wanted = dict.fromkeys(
        [*scenario.expect, *(_OF_MISSIONS if isinstance(scenario, Scenario) and scenario.mission else _OF_POSES)]
    )
    return [metric for metric in wanted if metric in measured][:MAX_SHOWN]
