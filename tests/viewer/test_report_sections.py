"""The report's sections on residuals, the errors' distribution, NEES, heading and height."""

import re
import shutil

import pytest

from covey.viewer.report import residuals
from covey.viewer.report.accuracy import distribution_section, heading_section
from covey.viewer.report.plotting import house_style
from covey.viewer.result import open_result
from tests.support import sim


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sections") / "result"
    faults = [{"at": 4, "for": 2, "kill": "r1"}, {"at": 2, "freeze": "a2", "reads": 60}]
    sim(folder, record=True, duration=10, noise={"range": 0.1}, filter={"particles": 500}, faults=faults)
    return folder


def drawn(section, folder):
    with house_style():
        return section(open_result(folder))


def test_residuals_single_out_a_bad_anchor_with_no_truth(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "blind", ignore=shutil.ignore_patterns("truth"))
    page = drawn(residuals.residuals_section, tmp_path / "blind")
    medians = {name: float(m) for name, m in re.findall(r"<td>(a\d)</td>.*?([+-][\d.]+) m", page)}
    assert medians.pop("a2") > 10 and len(medians) == 3 and max(map(abs, medians.values())) < 1
    assert drawn(distribution_section, tmp_path / "blind") == ""
    assert "heading (°)" in drawn(heading_section, tmp_path / "blind")


def test_a_long_recording_is_read_in_part_and_that_is_said(folder, monkeypatch):
    assert "Only a part" not in drawn(residuals.residuals_section, folder)
    monkeypatch.setattr(residuals, "MAX_EVENTS", 2500)
    assert "Only a part" in drawn(residuals.residuals_section, folder)


def test_the_distribution_agrees_with_the_metrics(folder):
    page, metrics = drawn(distribution_section, folder), open_result(folder).report["metrics"]
    median, most = map(float, re.search(r"within ([\d.]+) m, and 95 % within ([\d.]+) m", page).groups())
    assert 0 < median < metrics["position_rmse"] and median < most <= metrics["position_max"]
    assert "NEES" in page
    assert all(label in drawn(heading_section, folder) for label in ("heading error (°)", "height (m)"))
