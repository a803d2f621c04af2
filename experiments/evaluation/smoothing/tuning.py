"""The noise and the offsets that a recording shows, as lines for covey.yaml. It needs neither truth nor GTSAM."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from covey.agents.settings import Noise
from covey.experiments.evaluation.smoothing.dataset import Recorded
from covey.files.wording import counted
from covey.fusion.smoothing.graph import Graph
from covey.fusion.smoothing.unknowns import Group
from covey.fusion.smoothing.windows import graph_of, plan_windows

MAX_WINDOWS = 3  # spread over a long recording
MIN_FREEDOM = 3.0  # degrees; with fewer, the recording says next to nothing of a noise
ROUGH_FREEDOM = 20.0
MAX_HIDDEN, MAX_BAD_MOMENT = 6.0, 1000.0  # times the variance
MIN_BLOCKED = 0.02  # a smaller share of the ranges is not worth a word
MAX_LISTED = 20  # robots, and anchors


class Tuning:
    """Solves a recording's graphs, and keeps what they have learnt."""

    def __init__(self, recorded: Recorded, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        self._recorded, windows = recorded, plan_windows(recorded.data)
        self._variances, self.freedom = defaultdict[str, float](float), defaultdict[str, float](float)
        self._remarks: list[str] = []
        chosen, most = np.unique(np.linspace(0, len(windows) - 1, MAX_WINDOWS).round().astype(int)), 0
        for done, at in enumerate(chosen):
            if made := graph_of(recorded.data, windows[at]):
                graph = made[0]
                graph.solve(partial(progress, done, len(chosen)))
                self._add_noise(graph)
                if graph.ranges.stop > most:
                    most, self._remarks = graph.ranges.stop, [*_of_radios(graph), *_of_robots(graph)]

    def noise(self) -> dict[str, float]:
        """Return the keys of `noise` that the recording shows."""
        return {
            key: math.sqrt(self._variances[key] / freedom)
            for key, freedom in self.freedom.items()
            if freedom >= MIN_FREEDOM
        }

    def lines(self, stated: Noise) -> Iterator[str]:
        """Yield a whole `noise` section, in which what the recording does not show stays as stated, and comments."""
        data, learnt = self._recorded.data, self.noise()
        duration = max(track.end for track in data.tracks) - min(track.start for track in data.tracks)
        robots = counted(len({track.name for track in data.tracks}), "robot")
        yield f"# From {duration:.0f} s of {robots} and {counted(len(data.measurements), 'measurement')}."
        yield "noise:"
        for key, value in stated:
            if key in learnt:
                rough = "; roughly, for little in the recording shows it" * (self.freedom[key] < ROUGH_FREEDOM)
                yield f"  {f'{key}: {_number(learnt[key])}':<18} # was {value:g}{rough}"
            elif key == "range" or value != Noise.model_fields[key].default or key in self.freedom:
                yield f"  {f'{key}: {_number(value, 6)}':<18} # as it was: the recording does not show it"
        if self._recorded.states_sigmas:
            yield "# Ranges that state a sigma of their own are weighed by that, and not by noise.range."
        yield from (f"# {remark}" for remark in self._remarks)

    def _add_noise(self, graph: Graph) -> None:
        noise, sigmas = graph.noise, graph.noise.sigmas()
        for key, group in (("range", Group.RANGE), ("bearing", Group.BEARING)):
            own = noise.groups == group
            own[: len(graph.ranging.measured)] &= ~graph.ranging.measurements["is_sighting"][graph.ranging.measured]
            if own.any():
                self._add(key, np.average(sigmas[own] ** 2, weights=graph.weights[own] + 1e-12), noise.freedom[group])
        if any(driven := [track.has_odometry for track in graph.knots.data.tracks]):
            stated = np.mean(graph.motion.noise[driven] ** 2, axis=0)
            axes = [Group.VELOCITY] if graph.knots.data.planar else [Group.VELOCITY, Group.VELOCITY, Group.CLIMB]
            # The filter has a model of slip, but none of a gyro's bad moments, so those count.
            of_gyro = (
                noise.factors[Group.GYRO] ** 2
                * noise.inflation[noise.groups == Group.GYRO].clip(1, MAX_BAD_MOMENT).mean()
            )
            least = stated * (np.mean(noise.factors[axes] ** 2), of_gyro)
            # Range errors that last hide some of the odometry's, and too low a noise harms a filter more than too high.
            velocity, gyro = stated.clip(least, least * min(noise.correlation[Group.RANGE], MAX_HIDDEN))
            self._add("velocity", velocity, noise.freedom[Group.VELOCITY])
            self._add("gyro", gyro, noise.freedom[Group.GYRO])

    def _add(self, key: str, variance: float, freedom: float) -> None:
        self._variances[key] += variance * freedom
        self.freedom[key] += float(freedom)


def _of_radios(graph: Graph) -> Iterator[str]:
    ranging, values, data = graph.ranging, graph.unknowns.values, graph.knots.data
    by_radio = ~ranging.measurements["is_sighting"]
    if not by_radio.any():
        return
    rows, weights = ranging.measurements[by_radio], graph.weights[graph.ranges][by_radio] + 1e-12
    # What the model has left to the residuals is part of an anchor's offset too.
    offsets = values[ranging.offset] + values[ranging.radio_offset[[rows["source"], rows["peer"]]]].sum(axis=0)
    offsets -= graph.errors()[graph.ranges][by_radio]
    scale, offset = values[ranging.scale].item(), np.average(offsets, weights=weights)
    yield "The rest needs no key, for the filter learns offsets and scales as it goes."
    yield f"ranges: {_signed(100 * scale, 1)} % and {_signed(offset, 2)} m"
    for site, name in list(enumerate(data.anchors, len(data.tracks)))[:MAX_LISTED]:
        if (own := (rows["source"] == site) | (rows["peer"] == site)).any():
            more, doubted = np.average(offsets[own], weights=weights[own]) - offset, 1 - weights[own].mean()
            yield f"  {name}: {_signed(more, 2)} m more" + f"; {100 * doubted:.0f} % blocked or outliers" * bool(
                doubted >= MIN_BLOCKED
            )


def _of_robots(graph: Graph) -> Iterator[str]:
    """Describe each robot by its longest life."""
    motion, values, tracks = graph.motion, graph.unknowns.values, graph.knots.data.tracks
    by_length = sorted(range(len(tracks)), key=lambda site: tracks[site].end - tracks[site].start)
    longest = {tracks[site].name: site for site in by_length if tracks[site].has_odometry}
    for site in sorted(longest.values())[:MAX_LISTED]:
        speed, gain, delay = values[[motion.speed_scale[site], motion.turn_gain[site], motion.delay[site]]]
        bias = values[motion.gyro_bias[site, 2 * graph.knots.data.planar :]]
        yield (
            f"{tracks[site].name}: speed {_signed(100 * speed, 1)} % and turns {_signed(100 * gain, 1)} % of what it "
            f"reports, {_signed(delay, 2)} s later; gyro bias {', '.join(_signed(one, 4) for one in bias)} rad/s"
        )


def _signed(value: float, digits: int) -> str:
    return f"{value:+z.{digits}f}"


def _number(value: float, digits: int = 2) -> str:
    """Write a number with no exponent, which some readers of YAML take for text."""
    return np.format_float_positional(value, digits, fractional=False, trim="0")
