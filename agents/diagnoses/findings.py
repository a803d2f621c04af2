"""Findings, the words for each, and how those of many nodes become one list of diagnoses."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypedDict

from covey.agents.diagnoses.words import WORDS
from covey.files.wording import abridged
from covey.fusion.diagnosis.symptoms import Cause

SAID_APART = (Cause.ANCHOR_MOVED, Cause.ANCHORS_SWAPPED, Cause.ANCHORS_MAYBE_SWAPPED)
OF_ALL_RANGES = (Cause.RANGE_UNIT, Cause.LENGTH_UNIT, Cause.ANCHORS_SWAPPED, Cause.ANCHORS_MAYBE_SWAPPED)
_VAGUE = (Cause.ANCHORS_DO_NOT_FIT, Cause.NLOS)
_BY_ALL_RANGES = (*_VAGUE, Cause.ANCHOR_MOVED, Cause.SLIP, Cause.AMBIGUOUS)
EXPLAINS = {
    Cause.RANGE_UNIT: (*_BY_ALL_RANGES, Cause.NOISE_TOO_LOW, Cause.LENGTH_UNIT),
    Cause.LENGTH_UNIT: (*_BY_ALL_RANGES, Cause.NOISE_TOO_LOW),
    Cause.ANCHORS_SWAPPED: (*_BY_ALL_RANGES, Cause.ANCHORS_MAYBE_SWAPPED),
    Cause.ANCHORS_MAYBE_SWAPPED: _BY_ALL_RANGES,
    Cause.ANCHOR_MOVED: _VAGUE,
    Cause.ANCHORS_DO_NOT_FIT: (Cause.NLOS,),
    Cause.TURN_SIGN: (Cause.GYRO_AGAINST_WHEELS, Cause.SLIP),
    Cause.TURN_UNIT: (Cause.GYRO_AGAINST_WHEELS, Cause.SLIP),
    Cause.TURN_GAIN: (Cause.GYRO_AGAINST_WHEELS, Cause.SLIP),
    Cause.TWIST_FRAME: (Cause.SLIP,),
    Cause.SPEED_GAIN: (Cause.SLIP,),
}
"""The causes that each one would be mistaken for: in the same subjects, or in any if it is in OF_ALL_RANGES."""


class Finding(NamedTuple):
    """One cause that a node has found. `values` fill the gaps in its words."""

    cause: Cause
    subjects: tuple[str, ...]
    values: dict[str, Any]


class Diagnosis(TypedDict):
    """A finding in words, as users get it."""

    kind: str
    subjects: list[str]
    text: str


def worded(findings: Iterable[Finding]) -> list[Diagnosis]:
    """Put findings into words, the gravest first. What several share is said once, and what another explains is not."""
    return [diagnosis for diagnosis, _ in grouped(findings)]


def grouped(findings: Iterable[Finding]) -> list[tuple[Diagnosis, list[Finding]]]:
    """Return the diagnoses, each with the findings that it stands for."""
    findings = sorted(findings, key=lambda one: list(WORDS).index(one.cause))
    distinct = {finding[:2]: finding for finding in findings if finding.cause in EXPLAINS}.values()
    groups: dict[object, list[Finding]] = {}
    for finding in findings:
        if not any(_explains(other, finding) for other in distinct):
            groups.setdefault(_key(finding), []).append(finding)
    return [(_diagnosis(group), group) for group in groups.values()]


def _explains(one: Finding, other: Finding) -> bool:
    if other.cause not in EXPLAINS.get(one.cause, ()):
        return False
    return one.cause in OF_ALL_RANGES or not set(one.subjects).isdisjoint(other.subjects)


def _key(finding: Finding) -> object:
    """Findings with one key are said together."""
    cause, subjects, values = finding
    if cause in SAID_APART:
        return cause, frozenset(subjects)
    return cause, values.get("why", "").partition("; ")[2], values.get("gain", 1.0) > 0, values.get("gain", 0.0) > 1


def _diagnosis(group: list[Finding]) -> Diagnosis:
    """The figures are the median of those that the nodes found, or the largest of a misplacement's."""
    cause, _, values = group[0]
    subjects = list(dict.fromkeys(name for finding in group for name in finding.subjects))
    if cause not in SAID_APART:
        subjects.sort(key=lambda name: (len(name), name))
    pooled = {key: sorted(finding.values[key] for finding in group)[len(group) // 2] for key in values}
    if len({finding.values.get("why") for finding in group}) > 1:  # they share the fix, but hear different peers
        pooled["why"] = f"for {group[0].subjects[0]}, {values['why']}"
    if "error" in values:
        error = max((finding.values["error"] for finding in group), key=abs)
        pooled |= {"error": abs(error), "way": "long" if error > 0 else "short"}
    kind, words = WORDS[cause]
    return Diagnosis(kind=kind, subjects=subjects, text=words.format(*subjects, names=abridged(subjects, 8), **pooled))
