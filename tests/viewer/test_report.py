import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.cli import runs
from covey.cli.view import view
from covey.files.errors import InputError
from covey.scenarios.loading.scenario import load_scenario
from covey.viewer import result as reading
from covey.viewer.markup import tag
from covey.viewer.report.of_run import write_report
from covey.viewer.result import open_result, traffic
from covey.viewer.timed_rows import TimedRows
from covey.viewer.tracks import TrackStretch, place_frames
from tests.support import ROOT, Result, scenario_file
from tests.viewer.browsing import HOSTILE, browsing


class Parsed(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(markup)
        self.close()

    def handle_starttag(self, name, attributes):
        self.tags.append(name)

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def test_the_report_needs_nothing_else_and_shows_users_text_as_text(copy, chromium):
    edit(copy / "report.json", lambda report: report["notes"].append(f"note {HOSTILE}"))
    edit(copy / "world" / "r1.json", lambda world: world.update(landmarks={"<b>$x^$</b>": world["landmarks"]["l1"]}))
    write_report(open_result(copy))
    with browsing(chromium, (copy / "report.html").as_uri()) as page:
        assert page.inner_text("h1") == page.title() == f"{HOSTILE}: FAILED 1 of 2 expectations"
        titles = ["Tracks", "Error over time", "Error distribution", "Consistency over time", "Heading and height"]
        titles += ["Residuals by anchor", "Traffic", "World model", "Agents", "Details"]
        assert page.locator("h2").all_inner_texts() == titles and not page.query_selector("b, img, script")
        assert all(plot.bounding_box()["height"] > 150 for plot in page.query_selector_all(".plot svg"))
        text = page.text_content("main")
        assert f"note {HOSTILE}" in text and text.count("<b>$x^$</b>") == 2 and f'"said": "{HOSTILE}\\ud800"' in text
        assert "partition r1 a1" in text and f"{Result(copy).report['nodes']['r2']['position_rmse']:.3f} m" in text


@given(st.text(), st.text())
def test_any_text_stays_text(text, title):
    parsed = Parsed(tag("p", [text, tag("i")], title=title))
    assert parsed.tags == ["p", "i"] and (not text.isprintable() or "".join(parsed.texts) == text)


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1"])
def test_such_a_name_for_a_node_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="a name should be"):
        load_scenario(str(scenario_file(tmp_path, anchors={name: [0, 0, 0]})))


def test_the_same_result_gives_the_same_report_and_its_replay_the_same_history(finished, copy, tmp_path):
    write_report(open_result(copy))
    assert (copy / "report.html").read_bytes() == (finished / "report.html").read_bytes()
    runs.replay(finished, [], runs.Output(tmp_path / "again", overwrite=False, record=False))
    before, after = (open_result(folder).history["r2"] for folder in (finished, tmp_path / "again"))
    for key in ("t", "heard", "published", "particles"):
        assert [entry[key] for entry in before] == [entry[key] for entry in after]


def test_the_history_adds_up_to_the_counters_through_a_restart(finished):
    _, published, offered, lost = traffic(open_result(finished).history["r3"])[-1]
    counters = Result(finished).counters("r3")
    totals = [counters[key] for key in ("bytes_published", "messages_offered", "messages_lost")]
    assert [published, offered, lost] == pytest.approx(totals, rel=0.1) and lost > 0


def test_a_log_without_truth_keeps_its_anchors_and_its_own_time(tmp_path):
    log = shutil.copytree(ROOT / "examples" / "log", tmp_path / "log", ignore=shutil.ignore_patterns("truth.csv"))
    runs.replay(log, ["duration=5"], runs.Output(tmp_path / "out", overwrite=False, record=False))
    assert "Claimed uncertainty over time" in Parsed((tmp_path / "out" / "report.html").read_text()).texts
    result = open_result(tmp_path / "out")
    assert list(result.site.anchors) == ["a1", "a2", "a3"] and result.overview["r1"].t[[0, -1]].tolist() == [0.2, 5]


def test_a_result_from_before_the_history_and_one_with_no_pose_have_reports(copy):
    for path in (copy / "history.msgpack", copy / "site.json", *(copy / "poses").iterdir()):
        path.unlink()
    edit(copy / "report.json", lambda report: report.update(duration=0, outcome="interrupted"))
    write_report(result := open_result(copy))
    assert {"interrupted at 0 of 14 s", "No agent gave a pose."} <= set(
        Parsed((copy / "report.html").read_text()).texts
    )
    assert len(result.site.anchors) == 4


def test_a_long_run_is_sampled_and_its_errors_are_still_exact(finished, monkeypatch):
    whole = open_result(finished).overview["r2"]
    assert whole.errors(planar=False) == pytest.approx(Result(finished).errors("r2"))
    monkeypatch.setattr(reading, "MAX_READ", 0)
    monkeypatch.setattr(reading, "SAMPLES", 5)
    sampled = open_result(finished).overview["r2"]
    assert 5 <= len(sampled.t) <= 18 and 11.2 in sampled.t  # the end of a fault
    assert sampled.errors(planar=False) == pytest.approx(whole.errors(planar=False)[np.isin(whole.t, sampled.t)])


def test_a_large_swarm_is_sampled_with_its_worst_and_without_bias(finished):
    stored = open_result(finished)
    errors = np.random.default_rng(1).lognormal(size=1000)
    nodes = {f"r{number}": {"role": "agent", "position_rmse": error} for number, error in enumerate(errors)}
    sampled = reading.Result(finished, stored.settings, stored.report | {"nodes": nodes}).sampled_agents
    assert len(sampled) == 40 and f"r{errors.argmax()}" in sampled
    mean = np.average([nodes[name]["position_rmse"] for name in sampled], weights=list(sampled.values()))
    assert mean == pytest.approx(errors.mean(), rel=0.03)


@given(st.sets(st.integers(0, 2000), max_size=20), st.integers(-1, 2001), st.integers(0, 900), st.booleans())
def test_rows_are_found_by_their_time(tmp_path_factory, times, start, length, is_cut):
    path, times = tmp_path_factory.getbasetemp() / "rows.csv", sorted(times)
    path.write_text("t,x\n" + "".join(f"{t},{'7' * (t % 9)}\n" for t in times) + "99" * is_cut)
    before, after = [t for t in times if t <= start], [t for t in times if t > start + length]
    wanted = [*before[-1:], *(t for t in times if start < t <= start + length), *after[:1]]
    assert [int(row.split(b",")[0]) for row in TimedRows(path).between(start, start + length)] == wanted


def test_a_frame_of_an_agents_own_is_laid_over_the_truth_even_if_it_stands_still():
    poses = np.array([[t, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 4, 0, 0, 1, 0, 1] for t in (1.0, 2.0)])
    truth = np.array([[t, 5, 6, 0, 0, 0, 0.5**0.5, 0.5**0.5] for t in (1.0, 2.0)])
    track = TrackStretch(poses, np.array(["tracking"] * 2), np.array(["r1/1"] * 2), truth)
    placed = track.placed(place_frames([track], planar=True))
    assert placed.poses[-1, [1, 2, 11, 14]] == pytest.approx([5, 6, 1, 4])


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("report.json", None, "has not ended"),
        ("report.json", b'{"format": 1, "nodes"', "report.json: is damaged"),
        ("report.json", b'{"format": 2}', "newer covey"),
        ("scenario.yaml", None, "holds no result"),
        ("site.json", b"[]", "site.json: is damaged"),
        ("history.msgpack", b"\x81\xa6format\x01\xc1", "history.msgpack: is damaged"),
        ("history.msgpack", b"\x81\xa6format\x01\x81\xa4node\xa2r1", "history.msgpack: is damaged"),
        ("poses/r2.csv", b"t,x\n1,2\nnonsense,3\n", "r2.csv: has a damaged row"),
    ],
)
def test_a_damaged_result_is_refused_before_anything_is_served(copy, file, content, message):
    (copy / file).unlink() if content is None else (copy / file).write_bytes(content)
    with pytest.raises(InputError, match=message):
        view(copy, port=0)
