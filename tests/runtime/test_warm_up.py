import subprocess
import sys

import pytest

from tests.support import ROOT

HEAD = """
import contextlib, pathlib, sys
from numba.core.dispatcher import Dispatcher
from covey.agents.settings import NodeSettings
from covey.runtime.warm_up import warm_up
from covey.cli import runs
from covey.experiments.planning.of_scenario import plan_scenario
from covey.scenarios.loading.scenario import load_scenario
from tests.support import sim

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith(("covey.fusion", "covey.agents"))]
    kernels = [found for module in modules for found in vars(module).values() if isinstance(found, Dispatcher)]
    return {kernel.py_func.__qualname__ + str(types) for kernel in kernels for types in kernel.signatures}
"""
SWARM = """
warm_up(NodeSettings(name="r", filter={"method": sys.argv[1]}, world={}))
before = loaded()
anchors = {"a1": [-15, -15, 0], "a2": [15, -15, 0], "a3": [15, 15, 0]}
faults = [{"at": 3, "carry": "r1", "by": [9, 9, 0]}, {"at": 1, "for": 1, "kill": "r2"}, {"for": 1, "shadow": "r3"}]
things = {"landmarks": {}, "targets": {}, "faults": [*faults, {"at": 4, "lie": "r3", "offset": [5, 0, 0]}]}
sim(pathlib.Path(sys.argv[2]), duration=8, anchors=anchors, filter={"method": sys.argv[1]}, **things)
"""
MISSION = """
warm_up(plan_scenario(load_scenario("maze")).nodes["r1"])
before = loaded()
with contextlib.redirect_stdout(sys.stderr):
    runs.simulate("maze", ["agents.count=3"], runs.Output(pathlib.Path(sys.argv[2]), False, False))
"""


@pytest.mark.parametrize("method", ["dpf", "ekf", "published", "range_only", "dead_reckoning", "mission"])
def test_no_kernel_is_left_to_load_during_a_run(tmp_path, method):
    script = HEAD + (MISSION if method == "mission" else SWARM) + "print(len(before), *loaded() - before)"
    done = subprocess.run([sys.executable, "-c", script, method, tmp_path], capture_output=True, text=True, cwd=ROOT)
    count, *late = done.stdout.split(maxsplit=1) or [done.stderr]
    assert int(count) > 5 and not late
