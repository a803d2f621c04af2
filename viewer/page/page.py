"""The page: a scene, and a panel beside it. One loop draws it; viser's threads only note what was clicked."""

import math
import time
from collections.abc import Callable, Mapping
from queue import SimpleQueue
from typing import Any, Protocol

import viser

from covey.fusion.kernels.arrays import Array
from covey.viewer.page import panel
from covey.viewer.page.camera import ASPECT
from covey.viewer.page.links import links_of
from covey.viewer.page.moment import Backdrop, Moment
from covey.viewer.page.scene import LAYERS, Choices, Scene

PANEL_WIDTH = 420  # pixels
PERIOD = 0.1  # s between two looks for something new
MAX_FAILURES = 10  # turns in a row
BUSY_SHARE = 0.3  # of a core, at the most; a large swarm is drawn less often


class MomentSource(Protocol):
    """Where moments come from."""

    setting: Backdrop

    def add_controls(self, page: "Page") -> None: ...

    def moment(self, node: str, layers: frozenset[str]) -> Moment | None:
        """Return the moment to show: the same object as before if nothing is new, and None once there are no more.

        `layers` is empty while no browser is open.
        """


class Page:
    """Lays out the controls, and redraws the scene and the panel whenever the moment or a choice changes."""

    def __init__(self, server: viser.ViserServer, source: MomentSource) -> None:
        self._server, self._source, self._setting = server, source, source.setting
        self._scene, self._clicked = Scene(server, source.setting), SimpleQueue[Callable[[], None]]()
        self._shown: tuple[Moment, Choices] | None = None
        self._following: dict[int, Array] = {}
        """By browser, where the node stood when its camera last moved with it."""
        self.gui = gui = server.gui
        gui.set_panel_label("covey")
        gui.main_panel.dock_right()
        gui.main_panel.set_width(PANEL_WIDTH)
        gui.add_html(str(panel.STYLE))  # viser takes no subclass of str
        self._state = gui.add_html("")
        self.node = gui.add_dropdown("Node", source.setting.nodes, hint="Whose links and world model stand out")
        looks = gui.add_button_group("Look at", ("the node", "everything"))
        looks.on_click(lambda event: self._clicked.put(lambda: self._look(event.client, looks.value == "the node")))
        source.add_controls(self)
        with gui.add_folder("Health"):
            self._health = gui.add_html("")
        with gui.add_folder("Key"):
            gui.add_html(str(panel.key(source.setting, self._scene.grid_step)))
        with gui.add_folder("Show", expand_by_default=False):
            self._magnified = gui.add_slider("Magnify", 1, 20, 1, 1, hint="Enlarges the ellipsoids and the particles")
            self._layers = {name: gui.add_checkbox(name, is_on) for name, is_on in LAYERS.items()}

    def on_click(self, button: Any, action: Callable[[], None]) -> None:
        """`action` is called by the page's own loop."""
        button.on_click(lambda _: self._clicked.put(action))

    def run(self) -> None:
        """Draw until the source ends."""
        failures = 0
        while True:
            began = time.thread_time()
            try:
                if not self._turn():
                    return
                failures = 0
            except (RuntimeError, KeyError, AssertionError):
                # viser's threads change its tables with no lock, so a click can break a turn. The next one redraws.
                if (failures := failures + 1) > MAX_FAILURES:
                    raise
            time.sleep(max(PERIOD, (time.thread_time() - began) * (1 / BUSY_SHARE - 1)))

    def _turn(self) -> bool:
        """Act on the clicks, and draw what is new. Return False once the source has ended."""
        while not self._clicked.empty():
            self._clicked.get()()
        layers = frozenset(name for name, box in self._layers.items() if box.value)
        chosen, clients = chosen_in(self.node), self._server.get_clients()
        cameras = [client.camera for client in clients.values()]
        choices, is_open = Choices(chosen, layers, self._magnified.value, _distance(cameras)), bool(cameras)
        if (moment := self._source.moment(chosen, layers | {"Health"} if is_open else frozenset())) is None:
            return False
        shown = self._shown
        if shown is None or (is_open and (shown[0] is not moment or shown[1] != choices)):
            self._draw(moment, choices)
            self._shown = moment, choices
            self._follow(chosen, clients)
        return True

    def _follow(self, chosen: str, clients: Mapping[int, Any]) -> None:
        """Move each camera that looks at the node as far as that has moved, so that it can still be turned."""
        self._following = {number: target for number, target in self._following.items() if number in clients}
        for number, target in self._following.items():
            if view := self._scene.close_up(chosen):
                camera, self._following[number] = clients[number].camera, view[1]
                camera.position = camera.position + view[1] - target  # viser moves the point that it looks at along

    def _draw(self, moment: Moment, choices: Choices) -> None:
        links = links_of(moment.nodes)
        with self._server.atomic():
            self._scene.draw(moment, links, choices)
            self._state.content = str(panel.state(self._setting, moment, links))
            self._health.content = str(panel.health(self._setting, moment, choices.node, self._scene.colour_of))

    def _look(self, client: Any, closely: bool) -> None:
        if not client:
            return
        aspect = min(client.camera.aspect or ASPECT, ASPECT)  # a phone's is narrower
        if view := self._scene.close_up(chosen_in(self.node)) if closely else self._scene.whole_view(aspect):
            self._following.pop(client.client_id, None)
            self._following |= {client.client_id: view[1]} if closely else {}
            with client.atomic():
                client.camera.position, client.camera.look_at = view


def chosen_in(dropdown: Any) -> str:
    """Return a dropdown's value, or its first option if the browser sent one from an earlier run on this port."""
    return str(dropdown.value if dropdown.value in dropdown.options else dropdown.options[0])


def _distance(cameras: list[Any]) -> float | None:
    """Return the last-moved camera's distance, to half an octave, so that turning does not redraw the scene."""
    camera = max(cameras, key=lambda camera: camera.update_timestamp, default=None)
    distance = math.dist(camera.position, camera.look_at) if camera else 0.0
    return 2 ** (round(2 * math.log2(distance)) / 2) if 0 < distance < math.inf else None
