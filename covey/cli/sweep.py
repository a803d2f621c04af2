"""`covey sweep`."""

import contextlib
import math
import shlex
import sys
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

from covey.cli.terminal import exits
from covey.cli.terminal.compiling import compiling_notice
from covey.cli.terminal.counting import Counting, cores
from covey.experiments.sweep import local
from covey.experiments.sweep.folder import SweepFolder
from covey.experiments.sweep.grid import Grid, Run
from covey.experiments.sweep.recorded import Replay
from covey.experiments.sweep.statistics import Figure, chief_metrics, figures_of, outcomes_of
from covey.experiments.sweep.worker import ClusterBroke, News
from covey.experiments.trials.trial import Outcome, prepare, prepare_replay
from covey.files.errors import InputError
from covey.files.folders import new_folder
from covey.files.wording import counted, printable, suggest
from covey.scenarios.metrics import METRICS
from covey.scenarios.schema import Scenario

MAX_ROWS, MAX_FAILURES = 60, 5
LOST = Outcome(crash="every worker that took this run died; it may need more memory than they have")


def sweep(
    grid: Grid, metrics: Sequence[str], *, address: str | None, jobs: int | None, out: Path | None, overwrite: bool
) -> int:
    for metric in set(metrics) - METRICS.keys():
        raise InputError("--metric", f"'{metric}' is no metric", suggest(metric, METRICS))
    if grid.recording and address is not None:
        raise InputError("--cluster", "takes scenarios alone, for a recording is not sent to workers", "leave it out")
    name = grid.settings[0].scenario.name
    exits.interrupt_on_signals()
    status = exits.DONE
    with contextlib.ExitStack() as stack:
        if address is not None:  # a wrong address is found before the folder is touched
            from covey.experiments.sweep import cluster

            client = stack.enter_context(cluster.connected(address))
        folder = SweepFolder(out or new_folder(f"{name}-sweep"), grid, overwrite, list(grid.varied), grid.inputs)
        left = list({run.key: run for run in grid.runs if run.key not in folder.outcomes}.values())
        plan = f"{counted(len(grid.settings), 'setting')} × {counted(len(grid.seeds), 'seed')}, in {folder.path}"
        resumed = f"; {_done(grid, folder)} of the runs are done already" if folder.outcomes else ""
        print(printable(f"{name}: {plan}{resumed}"), file=sys.stderr)
        try:
            if left and address is not None:
                _follow(cluster.carry_out(client, left), len(left), grid, folder)
            elif left:
                _compile_once(left)
                _follow(local.carry_out(left, jobs or cores()), len(left), grid, folder)
        except KeyboardInterrupt:
            status = exits.INTERRUPTED
        except ClusterBroke as error:
            exits.complain(str(error))
            status = exits.BROKE
        finally:
            folder.write_tables()
        shown = list(dict.fromkeys(metrics)) or chief_metrics(grid, folder.outcomes)
        _draw(grid, folder, shown)
        print(*map(printable, _summary(grid, folder, shown)), sep="\n", flush=True)

    verdicts = {outcome.verdict for outcome in folder.outcomes.values()}
    return status or (exits.BROKE if "broke" in verdicts else exits.EXPECTATION_FAILED * ("failed" in verdicts))


def _compile_once(runs: Sequence[Run]) -> None:
    """Load the kernels here, once for each kind of scenario, so that the forks need not each do so."""
    kinds = {
        (one.filter.method, one.physics, not one.mapping, not one.mission, not one.landmarks, not one.world): one
        for one in (run.setting.scenario for run in runs)
        if isinstance(one, Scenario)
    }
    replays = {
        (one.scenario.filter.method, not one.scenario.mapping): one.job
        for one in (run.setting for run in runs)
        if isinstance(one.job, Replay)
    }
    with compiling_notice():
        for scenario in kinds.values():
            prepare(scenario)
        for replay in replays.values():
            prepare_replay(*replay)


def _follow(news: Generator[News], runs: int, grid: Grid, folder: SweepFolder) -> None:
    before, ended, workers, has_warned = len(grid.runs) - runs, 0, 0, False
    with Counting() as counter, contextlib.closing(news):
        for threads, run, outcome in news:
            if run:
                folder.add(run, outcome or LOST, lasting=outcome is not None)
                ended += 1
            if len(threads) < workers:
                counter.say("a worker has gone; its runs go to the others")
            if max(threads, default=1) > 1 and not has_warned:
                counter.say("note: a worker's threads share one core; start it with --nworkers auto --nthreads 1")
                has_warned = True
            workers = len(threads)
            where = f"on {counted(workers, 'worker')}" if workers else "waiting for a worker"
            counter.show(f"{before + ended} of {len(grid.runs)} runs, {where}", before + ended, len(grid.runs))


def _draw(grid: Grid, folder: SweepFolder, metrics: Sequence[str]) -> None:
    if grid.varied and metrics and folder.outcomes:
        from covey.experiments.sweep.plots import plot_key

        for key in grid.varied:
            plot_key(folder.plot_path(key), grid, key, metrics, folder.outcomes)


def _done(grid: Grid, folder: SweepFolder) -> int:
    return sum(run.key in folder.outcomes for run in grid.runs)


def _summary(grid: Grid, folder: SweepFolder, metrics: Sequence[str]) -> Iterator[str]:
    done = [(run, folder.outcomes[run.key]) for run in grid.runs if run.key in folder.outcomes]
    verdicts = Counter(outcome.verdict for _, outcome in done)
    headline = (
        counted(len(done), "run")
        if len(done) == len(grid.runs)
        else f"stopped after {len(done)} of {len(grid.runs)} runs"
    )
    parts = [f"{verdicts[word]} {word}" for word in ("passed", "failed", "broke") if verdicts[word]]
    yield from (f"{grid.settings[0].scenario.name}: {', '.join([headline, *parts])}", "")
    if done:
        yield from _table(grid, folder, metrics)
        yield ""
    failures = sorted((one for one in done if one[1].verdict != "passed"), key=lambda one: not one[1].crash)
    for run, outcome in failures[:MAX_FAILURES]:
        which = ", ".join(filter(None, [grid.label(run.setting), f"seed={run.seed}"]))
        yield f"  {outcome.verdict.upper():<6} {which}: {outcome.why}"
    if failures:
        more = len(failures) - MAX_FAILURES
        yield from [f"  and {more} more, in results.csv", ""] if more > 0 else [""]
    if len(done) < len(grid.runs):
        yield f"To resume, give the same command with --out {shlex.quote(str(folder.path))} and no --overwrite"
    yield f"Results are in {folder.path}"


def _table(grid: Grid, folder: SweepFolder, metrics: Sequence[str]) -> Iterator[str]:
    rows = [[*grid.varied, "passed", *metrics]]
    for setting in grid.settings[:MAX_ROWS]:
        own, figures = outcomes_of(grid, setting, folder.outcomes), figures_of(grid, setting, folder.outcomes)
        passed = f"{sum(outcome.verdict == 'passed' for outcome in own)} of {len(own)}"
        rows.append([*setting.values, passed, *(_cell(figures.get(metric), len(own)) for metric in metrics)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    if len(grid.settings) > MAX_ROWS:
        yield f"  and {len(grid.settings) - MAX_ROWS} more settings, in summary.csv"
    if len(grid.seeds) > 1:
        yield "  (the mean over the seeds, ± its 95 % confidence interval)"


def _cell(figure: Figure | None, runs: int) -> str:
    if figure is None:
        return "-"
    text = f"{figure.mean:.4g}"
    if figure.high_95 is not None and figure.least < figure.most:
        margin = figure.high_95 - figure.mean
        digits = min(max(1 - math.floor(math.log10(margin or 1)), 0), 6)  # two of the margin's
        text = f"{figure.mean:.{digits}f} ± {margin:.{digits}f}"
    return text if figure.runs == runs else f"{text} ({counted(figure.runs, 'run')})"
