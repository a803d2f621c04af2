"""Whether the page tells the truth when things go wrong: real commands and a real browser. It keeps screenshots."""

import contextlib
import os
import re
import shutil
import signal
import subprocess

import psutil

import covey
from benchmarks.harness import OUT, check
from covey.deploy.fleet import load_fleet
from covey.deploy.keys import renew_keys
from covey.files.yaml_file import dump_yaml
from tests.deploy.fleets import write_fleet
from tests.support import COVEY, wait_until
from tests.viewer.browsing import browsing, colour_of, health, orange_in_scene, press, served, spills

FOLDER = OUT / "pages"
DESKTOP, PHONE = (1100, 700), (390, 800)
ANCHORS = {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [12, 9, 2]}
SMALL = {"motion": "planar", "duration": 3000, "anchors": ANCHORS, "filter": {"particles": 300}}
LONG_NAME = "forklift-of-the-north-east-hall1"
MISBEHAVING = """
import time
from covey import Behaviour

class Raises(Behaviour):
    def step(self, robot):
        return 1 / 0 if robot.t > 4 else None

class Hangs(Behaviour):
    def step(self, robot):
        time.sleep(1000 * (robot.t > 4))
"""


@contextlib.contextmanager
def opened(*command, size=DESKTOP):
    with (
        served(FOLDER / "log", *command) as (process, address),
        browsing(shutil.which("chromium"), address, *size) as page,
    ):
        page.wait_for_selector("#covey-health")
        page.add_style_tag(content=".mantine-Notification-root { display: none }")
        yield process, page


def says(page, words, where="#covey-state"):
    with contextlib.suppress(AssertionError, TimeoutError):
        return bool(wait_until(lambda: words in page.inner_text(where), 60))
    return False


def judge(label, passed):
    check(label, "it does" if passed else "it does not", "it does", bool(passed))


def scenario(keys):
    (FOLDER / "scenario.yaml").write_text(dump_yaml(SMALL | keys))
    return "run", FOLDER / "scenario.yaml", "--view", "--out", FOLDER / "run", "--overwrite"


def finished():
    covey.simulate("rendezvous", {"duration": 70, "expect": {}}, out=(folder := FOLDER / "rendezvous"), overwrite=True)
    with opened("view", folder) as (_, page):
        for t in (10, 60):
            page.locator("input[inputmode=decimal]").first.fill(str(t))
            judge(f"at {t} s it names the frames", says(page, f"{t}.0 s of") and says(page, "frames that nothing ties"))
            page.screenshot(path=FOLDER / f"frames-{t}.png")
        covey.simulate(SMALL | {"duration": 2}, out=folder, overwrite=True, plots=False)
        judge("it tells of a result that was replaced", says(page, "has been replaced"))


def misbehaving():
    (FOLDER / "own.py").write_text(MISBEHAVING)
    each = {"r1": {"behaviour": "own.py:Raises"}, "r3": {"behaviour": "own.py:Hangs"}}
    with opened(*scenario({"agents": {"count": 4, "each": each}})) as (process, page):
        marked = says(page, "r1 failed, r3 silent") and says(page, "ZeroDivisionError", "#covey-health")
        judge("it marks a behaviour that raises, and one that hangs", marked and colour_of(page, "failed") == "red")
        for _ in range(15):
            for label in ("Cut link", "Raise loss"):
                press(page, label)
            for undo in page.get_by_role("button", name="Undo").element_handles():
                undo.dispatch_event("click")
        page.screenshot(path=FOLDER / "misbehaving.png")
        victim = next(child for child in psutil.Process(process.pid).children() if child.name() == "covey r4")
        os.kill(victim.pid, signal.SIGKILL)
        ended = says(page, "broke at") and says(page, str(FOLDER / "run"))
        judge(
            "after fast clicks it gives the outcome and the folder", ended and health(page)["r4"]["status"] == "crashed"
        )
        page.screenshot(path=FOLDER / "broke.png")


def mission():
    (FOLDER / "hall.map").write_text("type octile\nheight 9\nwidth 120\nmap\n" + f"{'.' * 120}\n" * 9)
    orders = {"map": "hall.map", "cell": 1, "start": [2, 4], "goal": [118, 4]}
    with opened(*scenario({"agents": {"count": 1}, "mission": orders})) as (process, page):
        wait_until(lambda: health(page)["r1"]["status"] == "tracking")
        page.get_by_role("button", name="Kill node").dblclick()
        waits = says(page, "until you undo the kill") and wait_until(lambda: health(page)["r1"]["status"] == "killed")
        page.screenshot(path=FOLDER / "mission.png")
        press(page, "Undo kill r1")
        wait_until(lambda: process.poll() is not None or health(page)["r1"]["status"] != "killed")
        once = (FOLDER / "run" / "scenario.yaml").read_text().count("kill") == 1
        judge("a mission waits for Undo, and a double click kills once", waits and once and process.poll() is None)


def looking():
    each = {"r2": {"start": [6, 4, 0], "speed": 4, "waypoints": [[6, -3000, 0]]}}
    with opened(*scenario({"agents": {"count": 2, "each": each}, "safety": {"max_sigma": 100}}), size=(800, 420)) as (
        _,
        page,
    ):
        page.locator("input[aria-haspopup=listbox]:visible").first.click()
        page.get_by_role("option", name="r2").click()
        press(page, "the node")
        says(page, "r2 is at", "#covey-health")
        wait_until(lambda: float(page.inner_text("#covey-health").partition("r2 is at (")[2].split(",")[1]) < -70)
        judge("the camera follows a node", orange_in_scene(page))
        page.screenshot(path=FOLDER / "following.png")
        press(page, "everything")
        page.wait_for_timeout(1000)
        judge("and finds it among everything", orange_in_scene(page))
        page.screenshot(path=FOLDER / "everything.png")


def fleet():
    rover = {"imu": {"protocol": "xsens", "port": "imu"}, "radio": {"protocol": "linktrack", "port": "radio"}}
    faults = [{"at": 15, "unplug": LONG_NAME, "device": "radio"}]
    agents = {"r1": rover | {"behaviour": "own.py:Raises"}, LONG_NAME: rover, "r3": rover}
    path = write_fleet(FOLDER, agents=agents, keys="keys", faults=faults)
    path.write_text(re.sub(r"(a3:\n) +address: .*\n", r"\1", path.read_text()))  # a radio with no computer
    shutil.rmtree(out := FOLDER / "rehearsal", ignore_errors=True)
    with subprocess.Popen(
        [*COVEY, "rehearse", path, "--out", out, "--duration", "600"],
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    ) as rehearsal:
        try:
            wait_until(lambda: (out / "logs" / "r3.log").exists())
            for label, size in (("desktop", DESKTOP), ("phone", PHONE)):
                with opened("view", out / "fleet.yaml", size=size) as (_, page):
                    named = says(page, f"{LONG_NAME}: its radio is silent", "#covey-health")
                    named = named and says(page, "ZeroDivisionError", "#covey-health")
                    judge(
                        f"{label}: it names a silent radio and a failure",
                        named and colour_of(page, "radio silent") == "red",
                    )
                    judge(f"{label}: an anchor with no computer is not red", colour_of(page, "radio only") != "red")
                    judge(f"{label}: the columns fit", not spills(page, ".covey .wide"))
                    page.evaluate("document.querySelector('#covey-health').scrollIntoView()")
                    page.screenshot(path=FOLDER / f"fleet-{label}.png")
            (stranger := FOLDER / "stranger").mkdir(exist_ok=True)
            shutil.copy(out / "fleet.yaml", stranger)
            renew_keys(stranger / "keys", list(load_fleet(out / "fleet.yaml").fleet.addresses), [])
            with opened("view", stranger / "fleet.yaml") as (_, page):
                judge("it says that the fleet refuses its keys", says(page, "keys refused"))
                page.screenshot(path=FOLDER / "refused.png")
        finally:
            rehearsal.terminate()


def main(seeds):
    FOLDER.mkdir(parents=True, exist_ok=True)
    for part in (finished, misbehaving, mission, looking, fleet):
        part()
    print(f"The screenshots are in {FOLDER}")
