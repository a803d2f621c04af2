"""`covey hunt`."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from covey.cli.terminal import exits
from covey.cli.terminal.compiling import compiling_notice
from covey.cli.terminal.counting import Counting, cores
from covey.experiments.hunt.folder import FOUND, MINIMAL, HuntFolder, as_written
from covey.experiments.hunt.schedules import Limits, Schedules
from covey.experiments.hunt.search import MAX_SHRINKING_RUNS, Case, Hunt
from covey.experiments.trials.trial import Outcome, prepare
from covey.files.errors import InputError
from covey.files.folders import new_folder
from covey.files.wording import counted, printable
from covey.scenarios.loading.named_files import named_files
from covey.scenarios.loading.scenario import load_scenario, scenario_file
from covey.scenarios.schema import MAX_FAULTS


def hunt(
    name: str,
    overrides: Sequence[str],
    limits: Limits,
    *,
    tries: int,
    seed: int | None,
    jobs: int | None,
    out: Path | None,
    overwrite: bool,
) -> int:
    exits.interrupt_on_signals()
    scenario = load_scenario(name, overrides)
    if not scenario.expect:
        fix = "add one to the file, or try --set 'expect.position_rmse=< 1'"
        raise InputError(name, "has no expect, so there is nothing to break", fix)
    if len(scenario.faults) + limits.faults > MAX_FAULTS:
        raise InputError("--faults", f"would give the scenario over {MAX_FAULTS} faults", "give fewer")
    schedules = Schedules(scenario, limits)
    with compiling_notice():
        prepare(scenario)
    inputs = [scenario_file(name), *named_files(scenario)]
    folder = HuntFolder(out or new_folder(f"{scenario.name}-hunt"), scenario, overwrite, inputs)
    plan = f"up to {tries} tries of up to {counted(limits.faults, 'fault')}: {', '.join(schedules.kinds)}"
    print(printable(f"{scenario.name}: {plan}"), file=sys.stderr)

    def tell(stage: str, case: Case, outcome: Outcome) -> None:
        folder.add_run(stage, case, outcome)
        if stage == "try":
            counter.show(f"{search.tries + 1} of {tries} tries", search.tries + 1, tries)
        elif stage == "shrink" and search.finding:
            counter.show(f"shrinking: {counted(len(search.finding.case.faults), 'fault')} so far", 0, 0)

    search, is_least, interrupted = Hunt(scenario, jobs or cores(), tell), False, False
    with Counting() as counter:
        try:
            search.search(schedules, scenario.seed if seed is None else seed, tries)
            if found := search.finding:
                folder.write_scenario(FOUND, search.scenario_of(found.case), found.outcome)
                counter.say(f"{f'try {search.tries}' if search.tries else 'the scenario'} fails: {found.outcome.why}")
                is_least = search.shrink()
        except KeyboardInterrupt:
            interrupted = True

    if found := search.finding:
        folder.write_scenario(MINIMAL, search.scenario_of(found.case), found.outcome)
        lines = _finding(search, folder.path)
        if not is_least:
            lines.insert(1, f"Shrinking stopped {'early' if interrupted else f'after {MAX_SHRINKING_RUNS} runs'}.")
    else:
        lines = [f"{'interrupted; ' if interrupted else ''}nothing broke in {search.tries} of {tries} tries", ""]
    lines[0] = f"{scenario.name}: {lines[0]}"
    print(*map(printable, lines), f"Results are in {folder.path}", sep="\n")
    return exits.INTERRUPTED if interrupted else exits.EXPECTATION_FAILED if found else exits.DONE


def _finding(search: Hunt, folder: Path) -> list[str]:
    assert search.finding
    case, outcome = search.finding.case, search.finding.outcome
    verb = "crashes" if outcome.crash else "fails"
    headline = f"try {search.tries} {verb}" if search.tries else f"{verb} with no added fault, so nothing was hunted"
    return [
        headline,
        "",
        f"  {'CRASHED' if outcome.crash else 'FAILED'} {outcome.why}",
        f"  with {counted(len(case.faults), 'fault')}:" if case.faults else "  with no fault at all",
        *(f"    {as_written(fault)}  # the scenario's own" for fault in case.own),
        *(f"    {as_written(fault)}" for fault in case.added),
        "",
        f"To see it: covey sim {shlex.quote(str(folder / MINIMAL))}",
    ]
