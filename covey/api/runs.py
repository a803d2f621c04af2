"""`simulate` and `replay`: runs on virtual time, in the caller's own process."""

import contextlib
import dataclasses
import functools
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from covey.api.arguments import in_python_terms, overrides_of, plain
from covey.api.conduct import Output, conduct
from covey.api.result import Result, load
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.planning.plan import Plan
from covey.experiments.runners import simulation
from covey.experiments.runners.replay.inputs import files_read, open_replay
from covey.files.errors import InputError
from covey.scenarios.loading.scenario import load_scenario, scenario_file, scenario_from

AnyPath = str | os.PathLike[str]

# A run borrows the collector's thresholds and the limit on open files, which belong to the whole process.
_ONE_AT_A_TIME = threading.RLock()


@dataclasses.dataclass(frozen=True)
class VirtualRun:
    """A run whose input has been read and checked. `work` tells its second argument each time that it reaches."""

    command: str
    plan: Plan
    inputs: Sequence[Path]
    work: Callable[[Results, Callable[[float], None]], None]


def simulate(
    scenario: AnyPath | Mapping[str, Any],
    settings: Mapping[str, Any] | None = None,
    *,
    out: AnyPath | None = None,
    overwrite: bool = False,
    record: bool = True,
    plots: bool = True,
) -> Result:
    """Simulate a scenario, as `covey sim` does. It is a shipped scenario's name, a file, or a dict of a file's keys.

    `settings` replaces values by their dotted keys. With `out`, the result folder is kept: `overwrite` lets it replace
    an earlier one, `record` keeps each node's inputs for `replay`, and `plots` draws report.html.

    Bad input raises InputError. A run in which a node or a behaviour fails returns a result that has not `passed`.
    """
    with in_python_terms():
        source = plain(scenario, "the scenario")
        if not isinstance(source, str | dict):
            raise InputError("the scenario", "is no name, path or dict", "write, for example, covey.simulate('demo')")
        return result_of(simulation_of(source, overrides_of(settings)), out, overwrite, record, plots)


def replay(
    source: AnyPath,
    settings: Mapping[str, Any] | None = None,
    *,
    out: AnyPath | None = None,
    overwrite: bool = False,
    record: bool = True,
    plots: bool = True,
) -> Result:
    """Run the nodes on a log folder, a bag, a result folder or robots' recordings, as `covey replay` does.

    The other arguments are those of `simulate`.
    """
    with in_python_terms():
        if not isinstance(source, str | os.PathLike):
            raise InputError("the input", "is no path", "give a folder or a file, such as the `folder` of a result")
        return result_of(replay_of(Path(source).expanduser(), overrides_of(settings)), out, overwrite, record, plots)


def simulation_of(source: str | dict[str, Any], overrides: Sequence[str]) -> VirtualRun:
    if isinstance(source, str):
        scenario, inputs = load_scenario(source, overrides), [scenario_file(source)]
    else:
        scenario, inputs = scenario_from(source, overrides), []
    plan = plan_scenario(scenario)
    return VirtualRun("sim", plan, inputs, functools.partial(simulation.simulate, plan))


def replay_of(path: Path, overrides: Sequence[str]) -> VirtualRun:
    recorded = open_replay(path, overrides)
    return VirtualRun("replay", recorded.plan, files_read(path, overrides), recorded.run)


def result_of(
    run: VirtualRun, out: AnyPath | None = None, overwrite: bool = False, record: bool = True, plots: bool = True
) -> Result:
    with _ONE_AT_A_TIME, contextlib.ExitStack() as stack:
        if out is None:  # the metrics are worked out from the result's files
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="covey-")))
            output = Output(scratch, overwrite=False, record=False, plots=False)
        else:
            output = Output(Path(out).expanduser(), overwrite, record, plots)
        ending = conduct(
            run.command,
            run.plan,
            output,
            lambda results, checkpoint: run.work(results, lambda _: checkpoint()),
            inputs=run.inputs,
        )
        if ending.signal is None and ending.report["outcome"] != "interrupted":
            return dataclasses.replace(load(ending.folder), folder=None if out is None else ending.folder)
    if ending.signal not in (None, signal.SIGINT):
        signal.raise_signal(ending.signal)  # now that the files are whole, it does what it would have done
    raise KeyboardInterrupt(ending.failure or f"at {ending.report['duration']:g} s of the run")
