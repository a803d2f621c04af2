import itertools
import re

import numpy as np
import pytest

from benchmarks.survey import Case, trial
from covey.cli.survey import Options, survey_file
from covey.files.errors import InputError
from covey.files.yaml_file import read_yaml
from covey.recording.log_folder import read_places
from tests.support import ROOT, covey

HALL = np.array([[0, 0, 2], [20, 0, 0.5], [20, 12, 3], [0, 12, 1], [10, -2, 2.5], [9, 14, 2]])


@pytest.fixture
def surveyed(tmp_path, capsys):
    """Gives the places, each anchor's first ±, and the comments as one line."""

    def run(places=HALL, without=(), longer=None, heights=True, **options):
        random, rows = np.random.default_rng(1), ["id,peer,range"]
        for one, other in itertools.combinations(range(1, len(places) + 1), 2):
            distance = np.linalg.norm(places[one - 1] - places[other - 1]) + (longer or {}).get((one, other), 0)
            readings = distance + random.normal(0, 0.1, 40) + (random.random(40) < 0.1) * random.uniform(0.5, 20, 40)
            rows += [f"a{one},a{other},{reading}" for reading in readings if (one, other) not in without]
        (tmp_path / "ranges.csv").write_text("\n".join(rows))
        if heights is True:
            heights = [f"a{number}={z}" for number, z in enumerate(places[:, 2], start=1)]
        survey_file(tmp_path / "ranges.csv", Options(heights=heights or (), **options))
        (tmp_path / "fleet.yaml").write_text(text := capsys.readouterr().out)
        found = np.array([node["position"] for node in read_yaml(tmp_path / "fleet.yaml").data["nodes"].values()])
        return found, np.array(re.findall(r"# ± ([\d.]+)", text), dtype=float), text.replace("\n#   ", " ")

    return run


def test_the_pages_example_prints_what_it_says(tmp_path):
    command, printed = re.findall("```\\w+\n(.*?)```", (ROOT / "docs/survey.md").read_text(), re.S)
    numbers, text = re.compile(r"-?\d+\.\d+"), covey(*command.split()[1:], cwd=ROOT).stdout
    assert numbers.sub("", text).split() == numbers.sub("", printed).split()
    assert np.array(numbers.findall(text), float) == pytest.approx(np.array(numbers.findall(printed), float), abs=0.01)
    (tmp_path / "anchors.csv").write_text(covey(*command.split()[1:], "--csv", cwd=ROOT).stdout)
    assert np.linalg.norm(list(read_places(tmp_path / "anchors.csv").values()) - HALL, axis=1).max() < 0.1


def test_random_layouts_are_placed_within_a_decimetre_and_the_error_radius_is_honest():
    errors, radii, *_ = zip(*(trial(Case(missing=seed % 2), seed) for seed in range(8)), strict=True)
    assert np.max(errors) < 0.1 and np.mean(np.less(errors, radii)) > 0.85 and np.median(radii) < 0.06


def test_the_frame_can_be_chosen_and_mirrored(surveyed):
    places, _, text = surveyed(frame="a3,a4,a1", mirror=True)
    assert places == pytest.approx((HALL - [20, 12, 0]) * [-1, 1, 1], abs=0.1)
    assert "facing a4, you should have a1 on your right" in text and "WARNING" not in text


def test_ranges_alone_give_a_level_layout_or_a_solid_one(surveyed):
    places, _, text = surveyed(HALL * [1, 1, 0], heights=False)
    assert places == pytest.approx(HALL * [1, 1, 0], abs=0.1) and "taken to be level" in text
    solid = np.column_stack([HALL[:, :2], [0, 0, 0, 9, 7, -4]])
    places, _, text = surveyed(solid, heights=False)
    assert places == pytest.approx(solid, abs=0.15) and "if a4 is above them" in text


def test_blocked_pairs_are_named_and_left_out(surveyed):
    places, _, text = surveyed(longer={(1, 3): 1.0, (2, 6): 4.0})
    assert places == pytest.approx(HALL, abs=0.1) and re.search(r"left out .*: a1–a3 \(.*\), a2–a6 \(.*\)\.", text)


def test_a_common_offset_is_found_and_can_be_taken_off(surveyed):
    longer = dict.fromkeys(itertools.combinations(range(1, 7), 2), 0.4)
    offset = re.search(r"--offset ([\d.]+\d)", surveyed(longer=longer)[2])[1]
    places, _, text = surveyed(longer=longer, offset=offset)
    assert places == pytest.approx(HALL, abs=0.1) and "WARNING" not in text


@pytest.mark.parametrize("without", [[(1, 6), (2, 6), (3, 6)], [(3, 6), (4, 6)]], ids=["two ranges", "three in line"])
def test_an_anchor_that_may_be_mirrored_is_named(surveyed, without):
    places = HALL.copy()
    places[4, 1] = 0
    _, radii, text = surveyed(places, without)
    assert "not determined: a6 may be mirrored" in text and radii[5] > 10 > 0.2 > radii[:5].max()


def test_poor_layouts_are_warned_of(surveyed):
    assert "lie in one line" in surveyed(np.array([[5.0 * step, 0, 2] for step in range(5)]))[2]
    assert "no pair is there to spare" in surveyed(HALL[:3])[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"without": [(1, 6), (2, 6), (3, 6), (4, 6)]}, "parts of it can swing; measure a1–a6 too"),
        ({"places": HALL[:2]}, "has ranges of 2 anchors"),
        ({"heights": ["a1=2"]}, "gives no height for a2, a3, a4, a5, a6"),
        ({"heights": ["b1=2"]}, "'b1' is no anchor"),
        ({"heights": ["tall"]}, "'tall' should be a number"),
        ({"only": "a1,a2,a7"}, "has no range of 'a7'"),
        ({"frame": "a1,a2,a2"}, "should name three anchors"),
        ({"places": HALL * [1, 0, 1], "frame": "a1,a2,a5"}, "lie in one line"),
        ({"noise": "0"}, "is not over 0"),
    ],
)
def test_refusals(surveyed, arguments, message):
    with pytest.raises(InputError) as raised:
        surveyed(**arguments)
    assert message in str(raised.value)


def test_nonsense_gives_a_warning_or_a_refusal(tmp_path, capsys):
    for seed in range(3):
        random = np.random.default_rng(seed)
        pairs = itertools.combinations(range(6), 2)
        rows = [f"a{one},a{other},{10 ** random.uniform(-2, 1 + seed / 2)}" for one, other in pairs]
        (tmp_path / "ranges.csv").write_text("\n".join(["id,peer,range", *rows]))
        try:
            survey_file(tmp_path / "ranges.csv", Options(heights=["0", "a1=30"] if seed % 2 else ()))
            assert "WARNING" in capsys.readouterr().out
        except InputError as error:
            assert "not determined" in str(error)
