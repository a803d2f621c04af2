"""What one check found."""

from enum import StrEnum
from typing import NamedTuple


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "check"
    FAULT = "FAULT"


class Finding(NamedTuple):
    """One line of the doctor's report, with a suggested fix if something is wrong."""

    verdict: Verdict
    subject: str
    text: str
    fix: str = ""


def ok(subject: str, text: str) -> Finding:
    return Finding(Verdict.OK, subject, text)


def warning(subject: str, text: str, fix: str = "") -> Finding:
    return Finding(Verdict.WARNING, subject, text, fix)


def fault(subject: str, text: str, fix: str = "") -> Finding:
    return Finding(Verdict.FAULT, subject, text, fix)
