import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covey.files.errors import InputError
from covey.recording import g2o
from covey.recording.g2o import Edge, format_g2o, read_g2o
from covey.recording.robot_graphs import read_robot_graphs

IDS = st.integers(0, 2**64 - 1)
NUMBERS = st.floats(-1e9, 1e9)
UNIT = "1 0 0 1 0 1"


@st.composite
def graphs(draw):
    size = draw(st.sampled_from([3, 6]))

    def pose():
        turn = np.array([1.0, *draw(st.tuples(*[st.floats(-9, 9)] * 3))])
        return draw(st.tuples(NUMBERS, NUMBERS, NUMBERS)) + tuple((turn / math.hypot(*turn)).tolist()) * (size == 6)

    def information():
        root = np.random.default_rng(draw(IDS)).normal(size=(size, size))
        return tuple((root @ root.T + np.eye(size))[np.triu_indices(size)].tolist())

    pairs = draw(st.lists(st.lists(IDS, min_size=2, max_size=2, unique=True), min_size=1, max_size=3))
    vertices = {name: pose() for name in draw(st.sets(IDS, max_size=3))}
    return size, vertices, [Edge(*pair, pose(), information(), 0) for pair in pairs]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("g2o") / "a.g2o"


@settings(max_examples=60)
@given(
    graph=graphs(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", " # é\n\n", "\t\r\nFIX 7\r\n"]),
)
def test_a_graph_reads_back_exactly_however_it_was_saved(path, graph, encoding, ending):
    size, vertices, edges = graph
    path.write_bytes(format_g2o(size, vertices.items(), edges).replace("\n", ending).encode(encoding))
    file = read_g2o(path)
    assert file.size == size and {name: vertex.pose for name, vertex in file.vertices.items()} == vertices
    assert [edge._replace(line=0) for edge in file.edges] == edges


@settings(max_examples=60)
@given(graph=graphs(), place=st.integers(0, 10**6), word=st.text(st.characters(codec="utf-8"), max_size=6))
def test_a_damaged_file_is_read_or_refused_by_name(path, graph, place, word):
    size, vertices, edges = graph
    words = format_g2o(size, vertices.items(), edges).split(" ")
    words[place % len(words)] = word
    path.write_text(" ".join(words), encoding="utf-8")
    try:
        assert len(read_g2o(path).edges) <= len(edges)
    except InputError as error:
        assert str(error).startswith(str(path)) and "; " in str(error)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("VERTEX_SIM3 1 0 0", "unknown record 'VERTEX_SIM3'"),
        ("EDGE2 0 1 1 0 0 1 0 1 1 0", "EDGE2 has 10 values, and needs 11"),
        ("EDGE_SE2_XY 0 1 1 0 1 2 1", "not positive definite"),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0", "has 10 values, and needs 11"),
        ("VERTEX_SE2 1 0 0,5 0", "'0,5' is not a number"),
        ("VERTEX_SE2 1 0 nan 0", "out of range"),
        ("VERTEX_SE2 1e3 0 0 0", "not an id"),
        (f"VERTEX_SE2 {2**64} 0 0 0", "not an id"),
        ("VERTEX_SE2 0 1 0 0", "another value on line 1"),
        ("VERTEX_SE3:QUAT 1 0 0 0 0 0 0 1", "is 3-D, but line 1 is 2-D"),
        (f"EDGE_SE2 0 0 1 0 0 {UNIT}", "to itself"),
        ("EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1", "not positive definite"),
        ("EDGE_SE2 0 1 1 0 0 1 1 0 1 0 1", "not positive definite"),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 0", "not positive definite"),
        ("FIX", "names no pose"),
    ],
)
def test_a_bad_line_is_named(path, line, cause):
    path.write_text(f"VERTEX_SE2 0 0 0 0\n\n{line}\n")
    with pytest.raises(InputError, match=f"a.g2o:3: .*{cause}.*; "):
        read_g2o(path)


def test_a_quaternion_must_be_near_unit_length(path):
    path.write_text("VERTEX_SE3:QUAT 1 0 0 0 0 0 0 0\n")
    with pytest.raises(InputError, match=":1: the quaternion has length 0"):
        read_g2o(path)


def test_the_number_of_poses_is_bounded(path):
    path.write_text("".join(f"VERTEX_SE2 {name} 0 0 0\n" for name in range(g2o.MAX_POSES + 1)))
    with pytest.raises(InputError, match=f":{g2o.MAX_POSES + 1}: is over the limit"):
        read_g2o(path)


def files(folder, *robots):
    """Each robot is a list of pairs, a metre apart."""
    paths = [folder / f"{number}.g2o" for number in range(len(robots))]
    for path, pairs in zip(paths, robots, strict=True):
        path.write_text("".join(f"EDGE_SE2 {a} {b} {1 if a < b else -1} 0 0 {UNIT}\n" for a, b in pairs))
    return paths


def test_links_inside_files_without_vertices_are_found_and_count_once(tmp_path):
    read = read_robot_graphs(files(tmp_path, [(0, 1), (2, 1), (1, 11)], [(10, 11), (11, 12), (11, 1)]), None)
    assert read.ids == [0, 1, 2, 10, 11, 12] and read.robots.tolist() == [0, 0, 0, 1, 1, 1]
    assert [edge[:2] for edge, link in zip(read.edges, read.graph.is_link, strict=True) if link] == [(1, 11)]


def test_two_robots_cannot_share_an_id(tmp_path):
    with pytest.raises(InputError, match=r"1.g2o:2: id 1 is used by .*0.g2o:2 too"):
        read_robot_graphs(files(tmp_path, [(0, 1), (1, 2)], [(7, 8), (1, 2)]), None)


def test_a_link_to_an_unknown_pose_is_named(tmp_path):
    robot, links = files(tmp_path, [(0, 1)], [(0, 1), (1, 9)])
    with pytest.raises(InputError, match=r"1.g2o:2: pose 9 is in no robot's graph"):
        read_robot_graphs([robot], links)


def test_the_number_of_pieces_is_bounded(tmp_path):
    with pytest.raises(InputError, match="300 separate pieces"):
        read_robot_graphs(files(tmp_path, [(name, name + 1) for name in range(0, 900, 3)]), None)
