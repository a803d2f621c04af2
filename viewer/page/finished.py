"""A result on the page, with a slider for the time."""

import bisect
import json
import math
import time
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.telemetry import unpack_particles
from covey.files.errors import InputError
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.scenarios.faults.timetable import SLACK, Timetable
from covey.viewer.page.moment import TRAIL, Backdrop, Moment, NodeState, acting, rates
from covey.viewer.page.page import Page
from covey.viewer.result import Entry, Result, traffic
from covey.viewer.site import mission_of
from covey.viewer.tracks import TrackStretch
from covey.viewer.wording import start_time, verdict, warnings

SPEEDS = {f"{speed} ×": speed for speed in (1, 5, 20, 100)}
SILENT_PERIODS = 10  # with no pose, after which an agent that no fault has stopped counts as silent
RATE_ENTRIES = 3  # over which the traffic is averaged
FULL_TRAILS = 100  # agents; a larger swarm has shorter trails
REPLACED = "this result has been replaced or removed, so the page stands still; start covey view again"


class FinishedRun:
    """Supplies the page with the moment of a result that its slider selects."""

    def __init__(self, result: Result) -> None:
        self._result, settings = result, result.settings
        self._period, self._timetable = 1 / settings.filter.rate, Timetable(settings.network, settings.occurrences)
        self._traffic = {name: traffic(entries) for name, entries in result.history.items()}
        self._trail = TRAIL * min(FULL_TRAILS / max(len(result.agents), 1), 1.0)
        self._fingerprint = self._on_disk()
        self._warnings = [text for label, text in warnings(result.report) if label == "warning"]
        self._shown: tuple[tuple[float, str], Moment] | None = None
        self._playing: tuple[float, float, float] | None = None
        """The wall time and the exact time of its last move, and where that put the slider."""
        self.setting = Backdrop(
            result.report["name"],
            result.planar,
            result.agents,
            result.site,
            _extent(result),
            mission_of(settings),
            result.true_landmarks,
        )

    def add_controls(self, page: Page) -> None:
        end = max(round(self._result.duration, 3), self._period)
        self._slider = page.gui.add_slider("Time (s)", 0.0, end, self._period, end)
        self._speed = page.gui.add_dropdown("Speed", list(SPEEDS))
        self._play = page.gui.add_button("Play")
        page.on_click(self._play, self._play_or_pause)

    def moment(self, node: str, layers: frozenset[str]) -> Moment:
        self._advance()
        wanted = min(max(float(self._slider.value), 0.0), self._result.duration), node
        if self._shown is None:
            self._shown = wanted, self.at(*wanted)
        earlier = self._shown[1]
        try:
            if self._shown[0] != wanted and self._is_unchanged():
                self._shown = wanted, self.at(*wanted)
        except (InputError, OSError, ValueError):
            if self._is_unchanged():
                raise
        # The files are read as they are needed, so a new run's poses would stand under the old one's verdict.
        if not self._is_unchanged():
            self._shown = wanted, earlier if REPLACED in earlier.notices else replace(earlier, notices=[REPLACED])
        return self._shown[1]

    def _is_unchanged(self) -> bool:
        return self._on_disk() == self._fingerprint

    def _on_disk(self) -> list[int | None]:
        paths = (self._result.folder / name for name in ("report.json", "scenario.yaml"))
        return [_modified(path) for path in paths]

    def at(self, t: float, chosen: str) -> Moment:
        result, report = self._result, self._result.report
        holder, world, seen_at = self._world(t, chosen)
        return Moment(
            t,
            f"{t:.1f} s of {round(result.duration, 1):g} s{start_time(report)} · covey {report['command']}:",
            {name: self._node(name, t) for name in self.setting.nodes},
            result.placings,
            acting(self._timetable.faults, t),
            world,
            holder,
            result.true_targets(t),
            [one for one in result.report.get("diagnoses", ()) if one["since"] <= t + SLACK],
            verdict(result.report),
            self._warnings,
            world_age=t - seen_at,
        )

    def _play_or_pause(self) -> None:
        if not self._playing and self._slider.value >= self._slider.max:
            self._slider.value = 0.0
        self._playing = None if self._playing else (time.monotonic(), self._slider.value, self._slider.value)
        self._play.label = "Pause" if self._playing else "Play"

    def _advance(self) -> None:
        if not self._playing:
            return
        (then, t, put), now = self._playing, time.monotonic()
        t = (t if self._slider.value == put else self._slider.value) + (now - then) * SPEEDS.get(self._speed.value, 1)
        self._slider.value = put = min(round(math.floor(t / self._period) * self._period, 6), self._slider.max)
        self._playing = now, t, put
        if put >= self._slider.max:
            self._play_or_pause()

    def _node(self, name: str, t: float) -> NodeState:
        status, track = "anchor", None
        if name not in self._result.site.anchors:
            track = self._result.track(name, t - self._trail, t).until(t + SLACK).placed(self._result.placings)
            status = self._status(track, t)
        past, remark = self._entries(name, t), ""
        behaviour = json.loads(_latest(past, "behaviour").get("behaviour", "{}"))
        if "error" in behaviour:
            status, remark = "failed", str(behaviour["error"])
        if (
            end := self._result.report["nodes"].get(name, {}).get("stopped")
        ) and t > self._result.duration - self._period:
            status, remark = end["status"], end["cause"]
        for kind, stopped in (("pause", "paused"), ("kill", "killed")):
            status = stopped if self._timetable.striking(t, kind, name) else status
        if not past:
            return NodeState(status, track, remark=remark)
        counts = self._traffic[name]
        return NodeState(
            status,
            track,
            past[-1]["heard"],
            unpack_particles(past[-1].get("particles", b"")),
            behaviour,
            *rates(counts[max(len(past) - RATE_ENTRIES, 0)], counts[len(past)]),
            remark=remark,
        )

    def _status(self, track: TrackStretch, t: float) -> str:
        if not len(track.t):
            return "starting"
        return str(track.statuses[-1]) if t - track.t[-1] < SILENT_PERIODS * self._period else "silent"

    def _entries(self, name: str, t: float) -> list[Entry]:
        entries = self._result.history.get(name, [])
        return entries[: bisect.bisect_right(entries, t + SLACK, key=itemgetter("t"))]

    def _world(self, t: float, chosen: str) -> tuple[str, Snapshot | None, float]:
        """Return a caption, the world model at `t` and its time: the chosen agent's, or else the first's."""
        for name in dict.fromkeys([chosen, *self._result.agents[:1]]):
            if t >= self._result.duration - self._period and (last := self._result.last_world(name)):
                return f"The world model is {name}'s, at the end.", last, t
            if entry := _latest(self._entries(name, t), "world"):
                return f"The world model is {name}'s, at {entry['t']:.0f} s.", entry["world"], entry["t"]
        return "", None, t


def _modified(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


def _latest(entries: list[Entry], key: str) -> Entry:
    """Return the last entry that has this key, within the life of the last entry."""
    return next((entry for entry in reversed(entries) if key in entry and entry["life"] == entries[-1]["life"]), {})


def _extent(result: Result) -> Array:
    """Return where the agents truly went or, without truth, their estimates once those had converged."""
    parts = [np.reshape(list(result.true_landmarks.values()), (-1, 3))]
    others = [node for name, node in result.report["nodes"].items() if name not in result.overview]
    parts.append(np.reshape([node["position"] for node in others if node.get("frame") == COMMON_FRAME], (-1, 3)))
    for track in result.overview.values():
        settled = track.places[~np.isin(track.statuses, ("starting", "lost"))]
        parts.append(track.truth[:, 1:4] if len(track.truth) else settled if len(settled) else track.places[-1:])
    points = np.vstack(parts)
    return np.asarray(points[np.isfinite(points).all(axis=1)])
