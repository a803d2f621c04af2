import math
from collections import Counter

import pytest

from covey.agents.neighbours import Neighbours
from covey.agents.range_buffer import RangeBuffer
from covey.sensors.samples import Ranges


def test_a_weak_first_path_hints_at_nlos_and_a_strong_or_unknown_one_says_nothing():
    names = ["a", "b", "c", "d"]
    buffer = RangeBuffer(Neighbours(dict.fromkeys(names, (0.0, 0.0, 0.0)), "world", 0), 0.1, Counter())
    buffer.add_own(Ranges(1.0, names, [5.0] * 4, powers=[-80.0] * 4, first_path_powers=[-82, -88, -99, math.nan]))
    assert buffer.until(1.0)["nlos_hint"] == pytest.approx([0, math.log(3) / 2, math.log(3), 0])
