"""The parallel map, in a process of its own, for the tests' process has threads and must not fork."""

import subprocess
import sys

from tests.support import ROOT

SCRIPT = """
import multiprocessing, os, time
from covey.experiments.trials.forks import Died, parallel_map
from covey.files.errors import InputError

gate = multiprocessing.Event()
ended = parallel_map(lambda waits: waits and gate.wait(), [True, False], 2)
assert next(ended) == (False, False)  # the second did not queue behind the first
gate.set()
assert list(ended) == [(True, True)]

ended = parallel_map(lambda n: os._exit(n) if n == 2 else -n, range(4), 3, in_order=True)
assert list(ended) == [(0, 0), (1, -1), (2, Died("exit status 2")), (3, -3)]

def refuse(pause):
    time.sleep(pause)
    raise InputError("here", "is bad")

try:
    list(parallel_map(refuse, [9999, 0], 2))
except InputError as error:
    print(error, multiprocessing.active_children())
"""


def test_values_deaths_and_errors_all_come_back_and_no_process_is_left():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, cwd=ROOT, timeout=120)
    assert done.stdout == "here: is bad []\n", done.stderr
