"""Traffic and memory as one of three mapping robots restarts again and again, on virtual time."""

import gc
import sys
from types import FunctionType, ModuleType

from benchmarks.harness import check, table
from tests.agents.restarts import Yard

FEW, MANY = 10, 1000


def size_of(root):
    """Count the bytes of all the objects that `root` keeps alive, less code."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        if id(one := waiting.pop()) not in seen and not isinstance(one, type | ModuleType | FunctionType):
            seen.add(id(one))
            total += sys.getsizeof(one)
            waiting += gc.get_referents(one)
    return total


def main(_):
    yard, figures, done = Yard(), {}, 0
    for restarts in (FEW, MANY):
        yard.restart("r1", restarts - done - 2)
        before, began, done = yard.sent, yard.t, restarts
        yard.restart("r1", 2)
        during = (yard.sent - before) / (yard.t - began)
        yard.run(30)
        figures[restarts] = during, yard.traffic(30), size_of(yard.nodes["r2"])
    what = ("bytes a second while it restarts", "bytes a second afterwards", "bytes in another node")
    table(["restarts", *what], [[str(count), *(f"{one:.0f}" for one in row)] for count, row in figures.items()])
    for name, few, many in zip(what, figures[FEW], figures[MANY], strict=True):
        check(f"{name}, after {MANY} restarts over {FEW}", f"{many / few:.2f}", "1.3", many <= 1.3 * few)
