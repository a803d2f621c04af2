"""A real Chromium on the page that a real covey serves."""

import contextlib
import io
import re
import subprocess

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

from covey.viewer import colours
from tests.support import COVEY, wait_until

FLAGS = [
    *("--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--enable-unsafe-swiftshader"),
]
HOSTILE = "<img src=x onerror=alert(1)><b>x</b>&amp;"


@contextlib.contextmanager
def served(log, *arguments):
    """Yields the process and the page's address."""
    command = [*COVEY, *map(str, arguments), "--port", "0"]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            wait_until(lambda: "http://" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            yield process, re.search(r"http://127\.0\.0\.1:\d+", log.read_text())[0]
        finally:
            process.kill()
    assert "Traceback" not in log.read_text(), log.read_text()


@contextlib.contextmanager
def browsing(chromium, address, width=800, height=420):
    """Fails if the page asks for anything but its own address, throws, or shows a dialog."""
    asked, trouble = [], []
    with sync_playwright() as playwright:
        # A small window, for without a graphics card every pixel costs.
        page = playwright.chromium.launch(executable_path=chromium, args=FLAGS).new_page(
            viewport={"width": width, "height": height}
        )
        page.set_default_timeout(120_000)
        page.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda socket: asked.append(socket.url))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.goto(address)
        yield page
    own = (address, address.replace("http", "ws"), "data:", "blob:")
    assert asked and not [url for url in asked if not url.startswith(own)] and not trouble


def health(page):
    """By node, the table's cells by heading."""
    page.wait_for_selector("#covey-health")
    script = "[...document.querySelectorAll('#covey-health tr')].map(r => [...r.cells].map(c => c.textContent))"
    headings, *rows = page.evaluate(script)
    return {row[0][1:]: dict(zip(headings, row, strict=True)) for row in rows}


def colour_of(page, text):
    """Name the colour in which a text is drawn, if it is one of the three that judge."""
    script = "t => getComputedStyle([...document.querySelectorAll('span, b')].findLast(e => e.textContent == t)).color"
    drawn = page.evaluate(script, text)  # at once, for a live page keeps replacing it
    named = {"green": colours.GOOD, "amber": colours.WARNING, "red": colours.BAD}
    return next((name for name, colour in named.items() if drawn == f"rgb{colours.rgb(colour)}"), drawn)


def spills(page, selector):
    """Return the texts of the elements that are wider than the room that they have."""
    script = "s => [...document.querySelectorAll(s)].map(e => [e.scrollWidth - e.clientWidth, e.textContent])"
    found = page.evaluate(script, selector)
    assert found
    return [text[:40] for excess, text in found if excess > 1]


def press(page, label):
    """Without waiting for the button to stand still over several frames, which come slowly on a busy machine."""
    page.get_by_role("button", name=label).dispatch_event("click")


def orange_in_scene(page):
    """Where r2 and its trail are drawn, as the mean of their pixels; None if they are not."""
    style = ".mantine-Notification-root { display: none }"  # viser's warning that there is no graphics card
    shot = page.screenshot(clip={"x": 0, "y": 0, "width": 360, "height": 420}, style=style)
    red, green, blue = np.moveaxis(np.array(Image.open(io.BytesIO(shot)).convert("RGB"), int), 2, 0)
    pixels = np.argwhere((red > 190) & (green > 110) & (green < 180) & (blue < 90))
    return tuple(pixels.mean(axis=0)) if len(pixels) > 5 else None
