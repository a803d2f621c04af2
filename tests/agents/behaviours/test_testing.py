import math
import subprocess
import sys

import numpy as np
import pytest

from covey import Robot
from covey.testing import robot
from tests.support import ROOT


def test_the_short_forms():
    made = robot(
        position=[1, 2],
        heading=math.pi / 2,
        neighbours={"r2": [1, 5], "r3": {"position": [0, 0, 1], "velocity": [1, 0]}},
        messages=[("r2", "aim", np.array([5, 5]))],
        scan=[1, 2, math.inf, 4],
    )
    assert isinstance(made, Robot) and made.to_body(made.neighbours["r2"].position) == pytest.approx([3, 0])
    assert made.neighbours["r3"].velocity.tolist() == [1, 0, 0] and made.messages[0].value == [5, 5]
    assert made.scan.points[1] == pytest.approx([0, 2]) and not made.world.is_searched(0, 0)


def test_what_is_sent_is_seen_as_a_receiver_would_and_refused_as_a_node_would():
    made = robot(position=[1, 2])
    made.send("at", made.position)
    made.remember((1, 2))
    assert (made.sent, made.kept) == ({"at": [1, 2, 0]}, [[1, 2]]) and robot().sent == {}
    with pytest.raises(ValueError, match="a topic may have"):
        made.send("t" * 64, 1)
    with pytest.raises(TypeError, match="did you mean 'position'"):
        robot(postion=[1, 2])


def test_it_loads_no_numba():
    program = "import sys, covey.testing; covey.testing.robot(); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_example_of_the_manual():
    blocks = [part.split("```")[0] for part in (ROOT / "docs" / "behaviours.md").read_text().split("```python\n")[1:]]
    names = {}
    exec(
        blocks[0] + next(block for block in blocks if "covey.testing" in block).replace("from home import Home", ""),
        names,
    )
    names["test_it_turns_toward_home"]()
