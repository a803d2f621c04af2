import re
import runpy
import shlex

import pytest
from typer.main import get_command

from covey.cli.app import app
from covey.sensors.devices.timestamps import Timestamps
from tests.support import ROOT, Result, covey

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def block(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_the_page_of_keys_is_current():
    assert (ROOT / "docs" / "keys.md").read_text() == runpy.run_path(f"{ROOT}/docs/make_keys.py")["page"]()


def test_the_example_scenario_and_the_demo_pass(tmp_path):
    (tmp_path / "yard.yaml").write_text(block("scenarios.md", "yaml"))
    for scenario in ("yard.yaml", "demo"):
        done = covey("sim", scenario, cwd=tmp_path)
        assert done.returncode == 0 and "passed" in done.stdout, done.stdout


def test_the_example_of_the_fusion_prints_what_its_page_says(capsys):
    exec(block("fusion.md", "python"), {})
    assert capsys.readouterr().out == block("fusion.md", "text")


def test_the_example_behaviour_goes_home(tmp_path):
    (tmp_path / "home.py").write_text(block("behaviours.md", "python"))
    (tmp_path / "home.yaml").write_text(block("behaviours.md", "yaml"))
    assert covey("sim", tmp_path / "home.yaml", "--out", tmp_path / "out", "--set", "duration=30").returncode == 0
    assert Result(tmp_path / "out").truth("r1")[-1, 1:3] == pytest.approx([3, 4], abs=0.8)


def test_the_example_frame_decodes():
    (reading,) = Timestamps().decode(bytes.fromhex(block("timestamps.md", "text")))
    assert reading.sample == (1.0, "3", 1, 2, 3, 4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def commands(page):
    lines = "".join(re.findall("```sh\n(.*?)```", page.read_text(), re.DOTALL)).splitlines()
    return [line for line in lines if line.startswith("covey ")]


@pytest.mark.parametrize("line", [line for page in PAGES for line in commands(page)])
def test_a_command_of_the_manual_is_one_that_covey_takes(line):
    _, name, *arguments = shlex.split(line.partition(" > ")[0], comments=True)
    assert get_command(app).commands[name].make_context(name, arguments).params


def test_the_tutorial(tmp_path):
    (tmp_path / "barn.yaml").write_text(block("tutorial.md", "yaml"))
    for line in commands(ROOT / "docs" / "tutorial.md"):
        done = covey(*shlex.split(line.partition(" > ")[0])[1:], cwd=tmp_path)
        assert done.returncode == 0, (line, done.stdout, done.stderr)
    clean, alone = (Result(tmp_path / name).metrics for name in ("clean", "ranges-alone"))
    assert alone["position_rmse"] > clean["position_rmse"] and alone["attitude_rmse"] > 3 * clean["attitude_rmse"]
    assert (tmp_path / "clean" / "report.html").is_file()
