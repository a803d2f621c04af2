import pytest

from covey.files.errors import InputError
from covey.files.yaml_file import read_yaml


def read(tmp_path, content):
    path = tmp_path / "f.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_yaml(path)


def test_it_is_yaml_1_2(tmp_path):
    document = read(tmp_path, "a: no\nb: 1e-3\nc: 1:30\nd: 2024-01-01\n7: null")
    assert document.data == {"a": "no", "b": 0.001, "c": "1:30", "d": "2024-01-01", "7": None}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    assert read(tmp_path, "name: Süd\r\nseed: 2\r\n".encode(encoding)).data == {"name": "Süd", "seed": 2}


def test_text_pasted_from_a_web_page(tmp_path):
    assert read(tmp_path, "a:\xa0−1\nb:\n\xa0\xa0c: 2\u200b").data == {"a": -1, "b": {"c": 2}}


def test_aliases_and_merges(tmp_path):
    assert read(tmp_path, "a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}").data["b"] == {"p": 1, "q": 3}


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 10))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nb: 2\na: 3", r"f.yaml:3: the key 'a' stands twice"),
        ("a: 1\nb: [1, 2\nc: 3", r"f.yaml:2: is not valid YAML"),
        ("a:\n\tb: 1", r"f.yaml:2: is not valid YAML.*indent with spaces"),
        ("- 1", "does not hold keys and values"),
        ("a: &a [*a]", "nests deeper"),
        pytest.param("a: " + "[" * 600 + "]" * 600, "nests deeper", id="deep"),
        pytest.param(LAUGHS, "expands to over", id="laughs"),
        ("a: !!python/name:os.system x", "is not valid YAML"),
        ("a: !!int x", "cannot be read"),
        (b"\x00\x01\x02", "is not text"),
        pytest.param("#" * (2**20 + 1), "over the limit of 1 MiB", id="large"),
    ],
)
def test_bad_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_overrides_reach_into_mappings_and_lists(tmp_path):
    document = read(tmp_path, "a: {b: 1, c: 2}\nl: [{x: 1}]")
    for assignment in ("a.b=[1, 2]", "l.0.x=30 %", "new.key=null"):
        document.override(assignment)
    assert document.data == {"a": {"b": [1, 2], "c": 2}, "l": [{"x": "30 %"}], "new": {"key": None}}
    assert str(document.error(("a", "b", 0), "bad")).startswith("--set a.b=[1, 2]: a.b.0")
    assert "f.yaml:1: a.c" in str(document.error(("a", "c"), "bad"))


@pytest.mark.parametrize("assignment", ["a", "=1", "a..b=1", "l.5=1", "l.x=1", "a=[1"])
def test_bad_overrides(tmp_path, assignment):
    with pytest.raises(InputError, match=r"^--set"):
        read(tmp_path, "l: [1]").override(assignment)
