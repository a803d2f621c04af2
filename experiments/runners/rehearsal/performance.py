"""Runs a rehearsal: the stage, a `covey node` process for each node, and the truth beside their recordings."""

import asyncio
import contextlib
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import TextIO

from covey.deploy.fleet import FleetFile
from covey.experiments.evaluation.results import TRUTH_COLUMNS
from covey.experiments.runners.crashes import RunBroke
from covey.experiments.runners.rehearsal.stage import Stage
from covey.runtime.prctl import signal_when_orphaned

LOOK = 0.2  # s between two looks at the nodes
STOP_TIMEOUT = 10.0  # s


class Performance:
    def __init__(self, file: FleetFile, stage: Stage, started: Sequence[str]) -> None:
        """`started` are the nodes that it starts itself."""
        self._file, self._stage, self._started = file, stage, started
        self._nodes: dict[str, subprocess.Popen[bytes]] = {}
        self._truth: dict[str, TextIO] = {}

    async def run(self, duration: float, show: Callable[[float], None]) -> None:
        """The time counts from the first pose of the last robot that it started."""
        loop = asyncio.get_running_loop()
        if task := asyncio.current_task():
            loop.add_signal_handler(signal.SIGTERM, task.cancel)
        with contextlib.ExitStack() as closing:
            self._stage.set_up(closing)
            closing.callback(self._stop_nodes)
            if self._started:
                self._start_nodes(closing)
            playing = asyncio.create_task(self._stage.play(self._note_truth))
            closing.callback(playing.cancel)

            awaited = [robot for name, robot in self._stage.robots.items() if name in self._started]
            began = loop.time()
            while (elapsed := loop.time() - began) < duration:
                if not all(robot.pose for robot in awaited):
                    began, elapsed = loop.time(), 0.0
                self._check_nodes()
                show(elapsed)
                if (await asyncio.wait([playing], timeout=LOOK))[0]:
                    playing.result()

    def _start_nodes(self, closing: contextlib.ExitStack) -> None:
        logs, truth = self._file.folder / "logs", self._file.recordings / "truth"
        for folder in (logs, truth):
            folder.mkdir(parents=True)
        for name in self._stage.robots:
            self._truth[name] = closing.enter_context((truth / f"{name}.csv").open("w"))
            print(TRUTH_COLUMNS, file=self._truth[name])
        for name in self._started:
            with (logs / f"{name}.log").open("wb") as log:
                self._nodes[name] = subprocess.Popen(
                    [sys.executable, "-m", "covey", "node", str(self._file.path.absolute()), "--id", name],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    process_group=0,
                    preexec_fn=lambda: signal_when_orphaned(signal.SIGTERM),
                )

    def _note_truth(self, date: float, poses: dict[str, list[float]]) -> None:
        for name, file in self._truth.items():
            print(*(f"{number:.6f}" for number in (date, *poses[name])), sep=",", file=file)

    def _check_nodes(self) -> None:
        for name, process in self._nodes.items():
            if process.poll() is not None:
                log = self._file.path.parent / "logs" / f"{name}.log"
                raise RunBroke(f"{name} ended with status {process.returncode}; see {log}")

    def _stop_nodes(self) -> None:
        for process in self._nodes.values():
            process.terminate()
        for process in self._nodes.values():
            try:
                process.wait(STOP_TIMEOUT)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
