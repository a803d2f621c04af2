"""Findings, the words for each, and how those of many nodes become one list of diagnoses."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypedDict

from covey.files.wording import abridged
from covey.fusion.diagnosis.symptoms import Cause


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


WORDS: dict[Cause, tuple[str, str]] = {
    Cause.AMBIGUOUS: ("ambiguous", "the inputs of {names} fit more than one pose: {why}"),
    Cause.NO_COMMANDS: (
        "unused_input",
        "no velocity commands reach {names}, so ranges alone are used and the heading is not known; "
        "send the robot's velocity to the node, or set filter.motion_model: constant_velocity",
    ),
}


def worded(findings: Iterable[Finding]) -> list[Diagnosis]:
    """Put findings into words."""
    return [
        Diagnosis(
            kind=WORDS[cause][0],
            subjects=list(subjects),
            text=WORDS[cause][1].format(names=abridged(list(subjects)), **values),
        )
        for cause, subjects, values in findings
    ]
