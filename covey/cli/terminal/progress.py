"""What standard error shows while a run goes on: a live view on a terminal, plain lines anywhere else."""

import contextlib
import statistics
import sys
import time
from collections.abc import Callable, Iterator

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.observers import Watcher

LINE_PERIOD = 5.0  # s of wall time between plain lines
FRAME_PERIOD = 0.5
STYLES = {
    "tracking": "green",
    "anchor": "dim",
} | dict.fromkeys(("lost", "killed", "failed", "not running"), "red")


class _Every:
    def __init__(self, period: float) -> None:
        self._period, self._next = period, time.monotonic() + period

    def due(self) -> bool:
        if time.monotonic() < self._next:
            return False
        self._next = time.monotonic() + self._period
        return True


@contextlib.contextmanager
def progress_bar(duration: float, checkpoint: Callable[[], None]) -> Iterator[Callable[[float], None]]:
    console, lines = Console(stderr=True), _Every(LINE_PERIOD)
    columns = (BarColumn(), TextColumn("{task.completed:.0f} of {task.total:.0f} s"), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=duration)

        def reached(t: float) -> None:
            checkpoint()
            if console.is_terminal:
                bar.update(task, completed=t)
            elif lines.due():
                print(f"{t:.0f} of {duration:.0f} s", file=sys.stderr)

        yield reached


@contextlib.contextmanager
def swarm_watcher(plan: Plan) -> Iterator[Watcher]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Lines(plan)
        return
    # Without a thread to refresh it, for the supervisor forks.
    with Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as live:
        yield _LiveTable(plan, live)


def _event_line(t: float, text: str) -> str:
    return f"{t:6.1f} s  {text}"


class _Lines:
    def __init__(self, plan: Plan) -> None:
        self._agents = [name for name, node in plan.nodes.items() if not node.is_anchor]
        self._lines = _Every(LINE_PERIOD)

    def event(self, t: float, text: str) -> None:
        print(_event_line(t, text), file=sys.stderr)

    def update(self, t: float, handles: dict[str, NodeHandle]) -> None:
        if not self._lines.due():
            return
        agents = [handles[name] for name in self._agents]
        text = f"{sum(handle.status == 'tracking' for handle in agents)} of {len(agents)} agents tracking"
        if live := [
            (handle.error, handle.last.peers_heard) for handle in agents if handle.last and handle.error is not None
        ]:
            errors, heard = zip(*live, strict=True)
            text += f"; median error {statistics.median(errors):.2f} m, worst {max(errors):.2f} m"
            if known := [count for count in heard if count is not None]:
                text += f"; each hears {statistics.mean(known):.1f} peers"
        self.event(t, text)


class _LiveTable:
    def __init__(self, plan: Plan, live: Live) -> None:
        self._plan, self._live, self._frames = plan, live, _Every(FRAME_PERIOD)
        self._order = sorted(plan.nodes, key=lambda name: plan.nodes[name].is_anchor)

    def event(self, t: float, text: str) -> None:
        self._live.console.print(Text(_event_line(t, text)))

    def update(self, t: float, handles: dict[str, NodeHandle]) -> None:
        if not self._frames.due():
            return
        shown = self._order[: max(self._live.console.height - 7, 3)]
        hidden = len(self._order) - len(shown)
        title = Text(f"{self._plan.settings.name}: {t:.0f} of {self._plan.duration:g} s")
        table = Table(
            "node",
            "status",
            title=title,
            caption=f"and {hidden} more" if hidden else None,
            box=box.SIMPLE_HEAD,
            collapse_padding=True,
        )
        for heading in ("pid", "x", "y", "z", "error", "sigma", "hears", "lost"):
            table.add_column(heading, justify="right")
        for name in shown:
            state = handles[name].status
            table.add_row(name, Text(state, STYLES.get(state, "yellow")), *self._cells(name, handles[name]))
        self._live.update(table, refresh=True)

    def _cells(self, name: str, handle: NodeHandle) -> list[str]:
        if handle.last is None:
            return [str(handle.pid or "")]
        pose, counters = handle.last.pose, handle.last.counters
        place = pose.values[:3] if pose else self._plan.nodes[name].anchors[name]
        error = f"{handle.error:.2f} m" if handle.error is not None else ""
        sigma = f"{pose.sigma:.2f} m" if pose else ""
        lost = f"{100 * counters['messages_lost'] / max(counters['messages_offered'], 1):.0f} %"
        traffic = [] if handle.last.peers_heard is None else [str(handle.last.peers_heard), lost]
        return [str(handle.pid or ""), *(f"{part:.1f}" for part in place), error, sigma, *traffic]
