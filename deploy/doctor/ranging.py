"""Checks a few seconds of a robot's ranges against the anchors' stated places, with the checks that a node runs."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from covey.agents.diagnoses import findings
from covey.agents.settings import NodeSettings
from covey.deploy.doctor.finding import Finding, fault, ok, warning
from covey.fusion.diagnosis.one_place import examine_one_place
from covey.fusion.diagnosis.symptoms import Cause
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.samples import Exchange, Ranges, Sample


def check_ranging(settings: NodeSettings, samples: Iterable[Sample]) -> list[Finding]:
    """`samples` are the radio's, with their peers named."""
    names, readings = list(settings.anchors), _by_anchor(settings, samples)
    if settings.is_anchor or not readings:
        return []
    height = settings.height + settings.antenna[2] if settings.motion == "planar" else None
    places = np.array(list(settings.anchors.values()), float)
    symptoms, spare = examine_one_place(readings, places, settings.noise.range, height)
    found = [
        findings.Finding(cause, tuple(names[link] for link in links) or (settings.name,), dict(values))
        for cause, links, values in symptoms
    ]
    lines = []
    for diagnosis, (first, *_) in findings.grouped(found):
        may_be_blocked = first.cause in (Cause.ANCHOR_MOVED, Cause.ANCHORS_DO_NOT_FIT) and first.values["error"] > 0
        report = warning if may_be_blocked or diagnosis["kind"] == "range_invalid" else fault
        lines.append(report("ranges", *diagnosis["text"].split("; ", 1)))
    if lines or spare < 1:
        return lines
    caveat = ", but with so few a wrong one can hide" if spare == 1 else ""
    return [ok("ranges", f"from here, they fit the anchors' places{caveat}")]


def _by_anchor(settings: NodeSettings, samples: Iterable[Sample]) -> dict[int, list[float]]:
    links, clocks = {name: link for link, name in enumerate(settings.anchors)}, ClockFilter(0.1, Counter())
    readings = defaultdict(list)
    for sample in samples:
        if isinstance(ranges := clocks.range(sample) if isinstance(sample, Exchange) else sample, Ranges):
            for peer, distance in zip(ranges.peers, ranges.ranges, strict=True):
                if peer in links and np.isfinite(distance):
                    readings[links[peer]].append(distance)
    return readings
