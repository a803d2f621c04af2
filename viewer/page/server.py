"""viser's server, held to this machine."""

import contextlib
import io
import os
import re
import sys
import webbrowser
from collections.abc import Iterator
from functools import partial

import viser
import websockets.asyncio.server

from covey.files.errors import InputError
from covey.viewer import colours

HOST = "127.0.0.1"
USUAL_PORT = 8080
# Loopback alone would let any site that is open in the browser read the poses and press the buttons. Any port will
# do, for SSH may forward it to another.
OWN_PAGES = re.compile(r"http://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?")


class _Server(viser.ViserServer):  # type: ignore[misc]
    def request_share_url(self, verbose: bool = True) -> None:
        """viser would open a public tunnel for any browser that asks."""


@contextlib.contextmanager
def serving(port: int | None) -> Iterator[viser.ViserServer]:
    """Serve on `port`. None takes the first free one from USUAL_PORT on, and 0 takes any."""
    with contextlib.redirect_stdout(io.StringIO()), _own_pages_only():
        server = _Server(host=HOST, port=USUAL_PORT if port is None else port, verbose=False)
    try:
        if port and server.get_port() != port:
            raise InputError(f"--port {port}", "is taken, or needs root", "choose another, or leave it out")
        server.gui.configure_theme(show_logo=False, show_share_button=False, brand_color=colours.rgb(colours.BLUE))
        server.scene.configure_environment_map(None)
        yield server
    finally:
        with contextlib.redirect_stdout(io.StringIO()):
            server.stop()


def address_of(server: viser.ViserServer) -> str:
    return f"http://{HOST}:{server.get_port()}"


def open_in_browser(address: str) -> None:
    """Open the page only on a desktop. Elsewhere this would start a text browser on the terminal."""
    if sys.stderr.isatty() and (sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()):
        webbrowser.open(address)


@contextlib.contextmanager
def _own_pages_only() -> Iterator[None]:
    """viser has no setting for the origins that it admits, so the function that it calls is given them."""
    serve = websockets.asyncio.server.serve
    vars(websockets.asyncio.server)["serve"] = partial(serve, origins=[OWN_PAGES, None])
    try:
        yield
    finally:
        vars(websockets.asyncio.server)["serve"] = serve
