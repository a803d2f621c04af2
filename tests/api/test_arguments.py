from hypothesis import example, given
from hypothesis import strategies as st

from covey.api.arguments import overrides_of
from covey.files.yaml_file import Document

TEXT = st.text() | st.text("-.:#?, ab01\n") | st.sampled_from(["null", "007", "true", "1e3", "<<", "2024-01-01"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


@given(VALUES)
@example("-")
@example("---")
@example(["-", {"-": "..."}])
@example({"<<": 1e-7})
def test_a_setting_arrives_as_it_was_given(value):
    document = Document("test")
    document.override(*overrides_of({"a.b": value}))
    assert document.data == {"a": {"b": value}} and type(document.data["a"]["b"]) is type(value)
