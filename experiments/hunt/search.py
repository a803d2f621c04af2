"""Searches for faults that break a scenario, and shrinks them to the least that still do."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from covey.experiments.hunt.schedules import Schedule, Schedules
from covey.experiments.hunt.shrinking import fewer, one_milder
from covey.experiments.trials import trial
from covey.experiments.trials.trial import Outcome
from covey.scenarios.schema import Scenario

MAX_SHRINKING_RUNS = 200


@dataclass(frozen=True)
class Case:
    """The faults of one run: the scenario's own, and those that the hunt has added."""

    own: Schedule
    """The scenario's faults, or what is left of them."""
    added: Schedule = ()

    @property
    def faults(self) -> Schedule:
        return self.own + self.added


@dataclass(frozen=True)
class Counterexample:
    """A case and how it turned out."""

    case: Case
    outcome: Outcome


class Hunt:
    """Searches for a failing schedule of faults, and shrinks it.

    What it finds does not depend on `jobs`. An interruption leaves the best so far in `finding`.
    """

    def __init__(self, scenario: Scenario, jobs: int, tell: Callable[[str, Case, Outcome], None]) -> None:
        """`tell` hears of each run, and of its stage: plain, try, shrink or control."""
        self._scenario, self._jobs, self._tell = scenario, jobs, tell
        self._horizon = scenario.duration
        self._shrinking_runs = 0
        self._passes_with: dict[Schedule, bool] = {}
        self.tries = 0
        self.finding: Counterexample | None = None

    def scenario_of(self, case: Case) -> Scenario:
        return self._scenario.model_copy(update={"faults": case.faults})

    def search(self, schedules: Schedules, seed: int, tries: int) -> None:
        own = self._scenario.faults
        (plain,) = self._run("plain", [Case(own)])
        if plain.outcome.verdict != "passed":
            self.finding = plain
            return
        self._horizon = plain.outcome.duration
        for tried in self._run("try", (Case(own, added) for added in schedules.draw(seed, self._horizon)), tries):
            self.tries += 1
            if tried.outcome.verdict != "passed":
                self.finding = tried
                return

    def shrink(self) -> bool:
        """Shrink the finding, and return whether nothing simpler is left to try."""
        assert self.finding
        signs, tried = _signs(self.finding.outcome), {self.finding.case}
        while simpler := self._next_simpler(self.finding.case, signs, tried):
            self.finding, signs = simpler, signs & _signs(simpler.outcome)
        return self._shrinking_runs < MAX_SHRINKING_RUNS

    def _next_simpler(self, case: Case, signs: set[str], tried: set[Case]) -> Counterexample | None:
        untried = [one for one in dict.fromkeys(self._simpler(case)) if one not in tried]
        for found in self._run("shrink", untried, MAX_SHRINKING_RUNS - self._shrinking_runs):
            self._shrinking_runs += 1
            tried.add(found.case)
            if signs & _signs(found.outcome) and (found.case.own == case.own or self._is_fair(found.case)):
                return found
        return None

    def _simpler(self, case: Case) -> Iterator[Case]:
        yield from (replace(case, added=added) for added in fewer(case.added))
        yield from (replace(case, own=own) for own in ([(), *fewer(case.own)] if case.own else []))
        yield from (replace(case, added=added) for added in one_milder(case.added, self._horizon))
        yield from (replace(case, own=own) for own in one_milder(case.own, self._horizon))

    def _is_fair(self, case: Case) -> bool:
        """Return whether what is left of the scenario's own faults passes without the added ones.

        Only then may they shrink, for an expectation may rest on one of them, as `time_to_flag` does on a lie.
        """
        if not case.added:
            return True
        if case.own not in self._passes_with:
            (control,) = self._run("control", [Case(case.own)])
            self._passes_with[case.own] = control.outcome.verdict == "passed"
        return self._passes_with[case.own]

    def _run(self, stage: str, cases: Iterable[Case], most: int = 1) -> Iterator[Counterexample]:
        started, finished = itertools.tee(itertools.islice(cases, most))
        with contextlib.closing(trial.outcomes(map(self.scenario_of, started), self._jobs)) as outcomes:
            for outcome, case in zip(outcomes, finished, strict=True):
                self._tell(stage, case, outcome)
                yield Counterexample(case, outcome)


def _signs(outcome: Outcome) -> set[str]:
    """Return what makes two failures the same, so that shrinking does not slip from one to another."""
    if outcome.crash:  # whichever node it strikes, and with whichever figures
        return {re.sub(r"^\S+|(?<!line )(?<![:\d])-?\d[\d.e+-]*", "", outcome.crash)}
    return {f"{miss['metric']}/{miss['value'] is None}" for miss in outcome.missed}
