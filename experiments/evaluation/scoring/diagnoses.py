"""The run's diagnoses: all that its nodes found at any time, each cause said once."""

from typing import Any

from covey.agents.diagnoses.findings import grouped
from covey.experiments.evaluation.results import Results


def diagnoses_of(results: Results) -> list[dict[str, Any]]:
    """Add to each diagnosis which nodes made it, and when the first of them did."""
    diagnoses = [{**of_files, "since": 0.0, "seen_by": []} for of_files in results.plan.diagnoses]
    for diagnosis, group in grouped(finding for _, finding in results.findings.values()):
        made = [(t, name) for (name, _, _), (t, finding) in results.findings.items() if finding in group]
        seen_by = [name for name in results.tallies if any(name == one for _, one in made)]
        diagnoses.append({**diagnosis, "since": round(min(made)[0], 3), "seen_by": seen_by})
    return diagnoses
