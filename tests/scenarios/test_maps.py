import codecs
import math

import numpy as np
import pytest
import shapely
from PIL import Image

from covey.files.errors import InputError
from covey.files.yaml_file import read_yaml
from covey.scenarios.maps import ros_map, walls
from covey.scenarios.maps.reading import read_map

MAZE = "o---o---o\n| G     |\no---o   o\n| S     |\no---o---o\n"
GRID = "type octile\nheight 2\nwidth 3\nmap\n.T.\n..@\n"
ROS = "image: m.{}\nresolution: 0.5\norigin: {}\nnegate: {}\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"


def saved(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def reach(floor, x, y, angle):
    return walls.cast(walls.index(floor.walls), x, y, math.cos(angle), math.sin(angle), 99.0)


@pytest.mark.parametrize(
    "content", [MAZE, codecs.BOM_UTF8 + MAZE.replace("\n", " \r\n").encode(), MAZE.encode("utf-16")]
)
def test_a_maze_has_y_up_and_walls_of_no_thickness(tmp_path, content):
    floor = read_map(saved(tmp_path, "m.txt", content), 2.0)
    assert (floor.start, floor.goal) == ((1, 1), (1, 3))
    assert [reach(floor, x, 1.0, math.pi / 2) for x in (1.0, 3.0)] == pytest.approx([1, 3])


def test_a_moving_ai_map_lists_its_top_row_first_and_is_closed(tmp_path):
    floor = read_map(saved(tmp_path, "m.map", GRID), 1.0)
    assert [floor.is_free(x + 0.5, y + 0.5) for y in (0, 1) for x in range(3)] == [1, 1, 0, 1, 0, 1]
    assert reach(floor, 0.5, 0.5, 0.0) == pytest.approx(1.5) and reach(floor, 0.5, 0.5, math.pi) == pytest.approx(0.5)


@pytest.mark.parametrize("form", ["ascii", "rgb", "alpha", "negated", "deep"])
def test_a_ros_map_blocks_what_is_unknown_however_it_was_saved(tmp_path, form):
    shades = np.array([[254, 205, 0, 254]], np.uint8)  # the usual grey is just over the threshold
    if form == "ascii":
        saved(tmp_path, "m.pgm", "P2\n# saved\n4 1\n255\n254 205 0 254\n")
    else:
        opaque = np.stack([254 + 0 * shades, np.array([[255, 254, 0, 255]], np.uint8)], axis=2)
        pixels = {
            "rgb": np.stack([shades] * 3, 2),
            "alpha": opaque,
            "negated": ~shades,
            "deep": shades.astype(np.uint16) * 257,
        }
        Image.fromarray(pixels[form]).save(tmp_path / "m.png")
    text = ROS.format("pgm" if form == "ascii" else "png", "[10, 20, -nan]", int(form == "negated"))
    floor = read_map(saved(tmp_path, "m.yaml", text), 2.0)
    assert [floor.is_free(10.25 + 0.5 * column, 20.25) for column in range(4)] == [1, 0, 0, 1]


def test_a_ros_map_turns_about_its_origin(tmp_path):
    saved(tmp_path, "m.pgm", "P2\n4 1\n255\n254 254 254 0\n")
    floor = read_map(saved(tmp_path, "m.yaml", ROS.format("pgm", f"[1, 1, {math.pi / 2}]", 0)), 2.0)
    assert floor.is_free(0.75, 2.25) and reach(floor, 0.75, 1.25, math.pi / 2) == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("path", "free"),
    [
        ("nav2_depot/depot.yaml", 179_481),
        ("turtlebot3_world/map.yaml", 7_939),
        ("willow/willow-2010-02-18-0.10.yaml", 109_207),
    ],
)
def test_the_public_ros_maps_have_their_known_free_cells(data, path, free, monkeypatch):
    counts, of_grid = [], ros_map.of_grid
    monkeypatch.setattr(ros_map, "of_grid", lambda cells, *rest: counts.append(cells.sum()) or of_grid(cells, *rest))
    ros_map.read_ros_map(data / "ros_maps" / path, read_yaml(data / "ros_maps" / path))
    assert counts == [free]


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("m.txt", MAZE.replace("S", "?"), "m.txt:4: column 3 holds '?'"),
        ("m.txt", MAZE.replace("o---o   o", "o---o"), "m.txt:3: this line has 5"),
        ("m.map", GRID.replace("..@", ".."), "m.map:6: this row has 2"),
        ("m.map", GRID.replace(".T.", ".é."), "m.map:5: 'é' is no kind"),
        ("m.map", GRID.replace("height 2", "height two"), "header"),
        ("m.map", GRID.replace(".", "@"), "no free space"),
        ("m.txt", "", "is no kind of map"),
        ("m.pgm", "P2", "name the YAML file"),
        ("m.yaml", ROS.format("pgm", "[0, 0, 0]", 0), "m.yaml:1: image: cannot be read"),
        ("m.yaml", "boundary: [[0, 0], [1, 1]]", "m.yaml:1: boundary"),
        ("m.yaml", "boundary: [[0, 0], [9e4, 0], [0, 9]]", "check its scale"),
    ],
)
def test_a_bad_map_names_its_place_and_cause(tmp_path, name, content, said):
    with pytest.raises(InputError) as raised:
        read_map(saved(tmp_path, name, content), 2.0)
    assert said in str(raised.value)


@pytest.mark.parametrize("seed", range(3))
def test_rays_and_clearances_agree_with_shapely(seed):
    draws = np.random.default_rng(seed)
    segments = draws.uniform(-10, 10, (40, 4)).round(seed)
    around, lines = walls.index(segments), shapely.multilinestrings(segments.reshape(-1, 2, 2))
    for x, y, angle in draws.uniform(-9, 9, (100, 3)).tolist():
        here, cos, sin = shapely.Point(x, y), math.cos(angle), math.sin(angle)
        crossings = lines.intersection(shapely.LineString([(x, y), (x + 6 * cos, y + 6 * sin)]))
        assert walls.cast(around, x, y, cos, sin, 6.0) == pytest.approx(
            6 if crossings.is_empty else here.distance(crossings)
        )
        assert walls.clearance(around, x, y, 2.0) == pytest.approx(min(here.distance(lines), 2))


@pytest.mark.parametrize("text", ["o---o\n| S |\no---o\n", "type octile\nheight 1\nwidth 2\nMAP\n.@\n"])
def test_text_maps_as_editors_save_them(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    (tmp_path / "b.txt").write_bytes(("\n" + text.replace("\n", " \r\n  \r\n")).encode("utf-16"))
    assert read_map(tmp_path / "b.txt", 1.0).walls.tolist() == read_map(tmp_path / "a.txt", 1.0).walls.tolist()
