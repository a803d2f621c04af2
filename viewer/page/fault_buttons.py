"""The buttons that add faults to an emulation, and one to undo each fault that stands."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from covey.scenarios.faults.schema import Fault
from covey.viewer.markup import tag
from covey.viewer.page.page import Page, chosen_in

LOSS_STEP, USUAL_LOSS = 5, 60  # %


class FaultButtons:
    """The page's folder of faults."""

    def __init__(self, page: Page, loss: float, room: int, send: Callable[[str, object], None]) -> None:
        """`loss` is the scenario's own, `room` how many faults the run takes, and `send` reaches the supervisor."""
        self._page, self._room, self._send = page, room, send
        self._asked: list[str] = []
        """The faults that were sent for, and have not come back yet."""
        self.added: list[Fault] = []
        """As the supervisor last gave them."""
        self._undo: dict[int, Any] = {}
        gui, least = page.gui, min(LOSS_STEP * (math.floor(100 * loss / LOSS_STEP) + 1), 100 - LOSS_STEP)
        self._folder = gui.add_folder("Faults")
        with self._folder:
            self._kill = gui.add_button("Kill node", hint="SIGKILL. When you undo it, the node restarts")
            self._peer = gui.add_dropdown("Link to", page.node.options, initial_value=page.node.options[-1])
            self._cut = gui.add_button("Cut link", hint="No message passes between the two. Ranging goes on")
            self._loss = gui.add_slider("Loss (%)", least, 100, LOSS_STEP, max(least, USUAL_LOSS), marks=())
            self._raise = gui.add_button("Raise loss", hint="On every link that has less")
            self._answer = gui.add_html("")
        page.on_click(self._kill, lambda: self._add({"kill": chosen_in(page.node)}))
        page.on_click(self._cut, self._cut_link)
        page.on_click(self._raise, self._raise_loss)

    def follow(self, added: list[Fault]) -> None:
        if arrived := {str(fault) for fault in added[len(self.added) :]}:
            self._asked = [fault for fault in self._asked if fault not in arrived]
            self._say("")
        self.added = added
        self._cut.disabled = self._page.node.value == self._peer.value
        standing = self._standing()
        for number in self._undo.keys() - standing.keys():
            self._undo.pop(number).remove()
        for number in sorted(standing.keys() - self._undo.keys()):
            with self._folder:
                self._undo[number] = self._page.gui.add_button(f"Undo {added[number]}", color="orange")
            self._page.on_click(self._undo[number], partial(self._send, "end", number))

    def close(self) -> None:
        for button in (self._kill, self._cut, self._raise, *self._undo.values()):
            button.disabled = True
        self._say("")

    def _say(self, text: str) -> None:
        self._answer.content = str(tag("div.covey", tag("p.aside", text), id="covey-answer")) if text else ""

    def _standing(self) -> dict[int, Fault]:
        return {number: fault for number, fault in enumerate(self.added) if fault.lasts is None}

    def _cut_link(self) -> None:
        if len(ends := sorted({chosen_in(self._page.node), chosen_in(self._peer)})) == 2:
            self._add({"network": {"loss": 1}, "from": ends, "to": ends})

    def _raise_loss(self) -> None:
        loss = min(max(self._loss.value / 100, 0), 1)
        for number, fault in self._standing().items() if self._has_room() else ():
            if fault.network and not fault.senders and fault.network.loss != loss:
                self._send("end", number)
        self._add({"network": {"loss": loss}, "only_worse": True})

    def _add(self, keys: dict[str, Any]) -> None:
        """Ask for a fault once, and say what became of the click."""
        fault = Fault.model_validate(keys)
        if str(fault) in map(str, self._standing().values()):
            self._say(f"{fault} is in force already")
        elif str(fault) in self._asked or self._has_room():
            if str(fault) not in self._asked:
                self._asked.append(str(fault))
                self._send("add", fault.model_dump(mode="json"))
            self._say(f"{fault} starts as soon as the run can take it")
        else:
            self._say(f"this run takes no more than {self._room} faults")

    def _has_room(self) -> bool:
        return len(self.added) + len(self._asked) < self._room
