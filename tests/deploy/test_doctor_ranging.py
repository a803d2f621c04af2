import numpy as np
import pytest

from covey.agents.settings import NodeSettings
from covey.deploy.doctor.ranging import check_ranging
from covey.sensors.samples import Ranges
from tests.agents.diagnoses import logs
from tests.agents.diagnoses.logs import ANCHORS, Log


def swap_far_apart(log):
    log.places[[1, 4]] = log.places[[4, 1]]


def misplace_along(log):
    log.places[2, 0] -= 2


def said(spoil, anchors):
    log = Log(anchors, speed=0)
    spoil(log)
    names = list(ANCHORS)[:anchors]
    places = dict(zip(names, log.places.tolist(), strict=True))
    settings = NodeSettings(name="r1", anchors=places, motion="planar", noise={"range": 0.1})
    samples = [Ranges(0.0, [*names, "r2"], [*row, np.nan]) for row in log.ranges[log.during(25, 27.5)].tolist()]
    return " | ".join(f"{one.verdict}: {one.text}; {one.fix}" for one in check_ranging(settings, samples))


@pytest.mark.parametrize(
    ("spoil", "anchors", "words"),
    [
        (lambda _: None, 4, "ok: from here, they fit"),
        (swap_far_apart, 5, "FAULT: a2 and a5 seem to be swapped, for"),
        (logs.swap, 4, "FAULT: a1 and a2 seem to be swapped, or else a3 and a4"),
        (logs.misplace, 5, "FAULT: a2 is not where it is said to be"),
        (logs.misplace, 3, "ok: from here, they fit the anchors' places, but with so few"),  # a2 lies across the others
        (misplace_along, 3, "check: the ranges do not fit the stated places of a1, a2, a3"),
        (logs.zero, 4, "check: ranges to a3 read zero"),
        (logs.freeze, 4, "check: ranges to a3 freeze"),
        (logs.ranges_in_feet, 4, "FAULT: the ranges of r1 fit the anchors once they are divided by 3.281"),
        (logs.all_in_millimetres, 4, "FAULT: the ranges of r1 are about"),
    ],
)
def test_a_few_seconds_of_ranges_are_checked_against_the_anchors(spoil, anchors, words):
    text = said(spoil, anchors)
    assert text.startswith(words) and "|" not in text, text


def test_too_few_anchors_get_no_verdict():
    assert said(logs.misplace, 2) == ""
