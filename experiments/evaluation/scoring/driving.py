"""What is scored of the robots' driving: their separation, the safety check's stops, and behaviours' own metrics."""

import math
from collections import defaultdict

import numpy as np

from covey.agents.behaviours.formation import slot_of
from covey.agents.safety import EXPLANATIONS, StopReason
from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.separation import separation_metrics
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array
from covey.scenarios.metrics import OWN_METRICS

WORTH_A_NOTE = 5.0  # s of stops; every robot stands for a moment while it finds its place


def driving_metrics(results: Results, truths: dict[str, Array]) -> dict[str, float]:
    plan, metrics = results.plan, _own_metrics(results)
    steered = [results.tallies[name] for name, node in plan.nodes.items() if node.behaviour]
    if steps := sum(tally.steps for tally in steered):
        metrics["stopped"] = sum(tally.counters[f"stops_{why}"] for tally in steered for why in StopReason) / steps
    if truths and not getattr(plan.settings, "mission", None):  # on a mission the walls count too
        rate, axes = plan.settings.filter.rate, 2 if plan.settings.motion == "planar" else 3
        times = plan.epoch + np.arange(round(results.elapsed * rate) + 1) / rate
        jumps = [plan.epoch + fault.at for fault in plan.settings.occurrences if fault.carry]
        width = max(plan.nodes[name].width for name in truths)
        metrics |= separation_metrics([truth[:, : 1 + axes] for truth in truths.values()], times, width, jumps)
    return metrics | _formation_metrics(results, truths)


def _formation_metrics(results: Results, truths: dict[str, Array]) -> dict[str, float]:
    """Set the living robots' true places against their slots, after the best rigid fit at each step."""
    plan, rate = results.plan, results.plan.settings.filter.rate
    names = [name for name in results.living() if plan.nodes[name].behaviour == "formation" and name in truths]
    times = plan.epoch + np.arange(math.ceil(plan.settings.score.start * rate), results.elapsed * rate) / rate
    if len(names) < 2 or not len(times):
        return {}
    slots = np.array([complex(*slot_of(name, plan.nodes[name].team, plan.nodes[name].options)) for name in names])
    places = np.array([np.interp(times, truths[name][:, 0], truths[name][:, 1:3] @ (1, 1j)) for name in names]).T
    slots, places = slots - slots.mean(), places - places.mean(axis=1, keepdims=True)
    misses = abs(places - np.exp(1j * np.angle(places @ slots.conj()))[:, None] * slots)
    return {"formation_rmse": float(np.sqrt((misses**2).mean())), "formation_max": float(misses.max())}


def driving_notes(results: Results) -> list[str]:
    """Say which robots the safety check held or slowed, and why."""
    rate, notes = results.plan.settings.filter.rate, []
    counters = {name: tally.counters for name, tally in results.tallies.items() if results.plan.nodes[name].behaviour}
    for reason in StopReason:
        held = {
            name: seconds
            for name, own in counters.items()
            if (seconds := own[f"stops_{reason}"] / rate) >= WORTH_A_NOTE
        }
        if held and reason is not StopReason.FAILED:  # a failure has a note of its own
            lasting = f"{'up to ' * (len(held) > 1)}{max(held.values()):.0f} s"
            notes.append(f"the safety check held {abridged(list(held))} for {lasting}: {EXPLANATIONS[reason]}")
    if limited := {name: count for name, own in counters.items() if (count := own["drives_limited"])}:
        notes.append(
            f"the safety check slowed {sum(limited.values())} commands of {abridged(list(limited))} "
            "to safety.max_speed or safety.max_turn_rate"
        )
    return notes


def _own_metrics(results: Results) -> dict[str, float]:
    """Return each metric that behaviours report, as its mean, its least and its greatest over the robots."""
    values = defaultdict(list)
    for report in results.behaviours.values():
        own = report.get("metrics")
        for name, value in own.items() if isinstance(own, dict) else ():
            if isinstance(value, int | float):
                values[f"{OWN_METRICS}{name}"].append(float(value))
    return {
        f"{name}{suffix}": float(summarise(all_robots))
        for name, all_robots in values.items()
        for suffix, summarise in (("", np.mean), (".min", np.min), (".max", np.max))
    }
