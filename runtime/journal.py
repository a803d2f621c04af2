"""What a running node's log says of its steps: each change in how it is doing, and its counters now and then."""

from collections import Counter
from collections.abc import Callable, Sequence

import structlog

from covey.agents.diagnoses.findings import Finding
from covey.agents.events import Action, Pose
from covey.agents.node import Node
from covey.agents.safety import EXPLANATIONS, StopReason

COUNTERS_PERIOD = 10.0  # s
REPORT_PERIOD = 1.0  # s between two looks at a behaviour's report

log = structlog.get_logger()


class Journal:
    """Looks at a node after each step, and logs what has changed."""

    def __init__(self, now: float) -> None:
        self._status: str | None = None
        self._stop_reason: str | None = None
        self._next_counters, self._next_report = now + COUNTERS_PERIOD, now
        self._has_failed = self._was_limited = False
        self._findings: tuple[Finding, ...] = ()
        self._diagnosed: set[tuple[str, tuple[str, ...]]] = set()

    def after_step(
        self, now: float, node: Node, actions: Sequence[Action], counters: Callable[[], Counter[str]]
    ) -> None:
        for action in actions:
            if isinstance(action, Pose) and action.estimate.status != self._status:
                self._status = action.estimate.status
                log.info("status", status=self._status, position=action.estimate.position.round(3).tolist())
        if node.health.findings is not self._findings:
            self._log_diagnoses(node)
        if (reason := node.stop_reason()) != self._stop_reason:
            self._stop_reason = reason
            if reason:
                log.warning("the safety check holds the robot", reason=reason, cause=EXPLANATIONS[StopReason(reason)])
            else:
                log.info("the safety check lets the robot drive")
        if node.counters["drives_limited"] and not self._was_limited:
            self._was_limited = True
            log.warning("the safety check slows the behaviour's commands", **node.settings.safety.model_dump())
        if now >= self._next_report and not self._has_failed:
            self._next_report, report = now + REPORT_PERIOD, node.behaviour_report()
            if "error" in report:
                self._has_failed = True
                log.error(
                    f"the {report.get('failed', 'behaviour')} failed, so the robot is told to stand",
                    cause=report["error"],
                    traceback=report.get("traceback"),
                )
        if now >= self._next_counters:
            self._next_counters = now + COUNTERS_PERIOD
            log.info("counters", **counters())

    def _log_diagnoses(self, node: Node) -> None:
        """Log each diagnosis when it is made and when it ends, and not whenever its figures change."""
        self._findings = node.health.findings
        texts = {(one["kind"], tuple(one["subjects"])): one["text"] for one in node.diagnoses()}
        for (kind, subjects), text in texts.items():
            if (kind, subjects) not in self._diagnosed:
                log.warning("diagnosis", kind=kind, subjects=list(subjects), text=text)
        for kind, subjects in sorted(self._diagnosed - texts.keys()):
            if not any(kind == other and set(subjects) <= set(more) for other, more in texts):
                log.info("a diagnosis no longer holds", kind=kind, subjects=list(subjects))
        self._diagnosed = set(texts)
