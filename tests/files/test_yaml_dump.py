from hypothesis import example, given
from hypothesis import strategies as st

from covey.files.yaml_file import dump_yaml, read_yaml

TEXT = st.text(max_size=200) | st.text(":?-#&*!%@[]{},. 01eE<", max_size=6)


@given(st.dictionaries(TEXT, TEXT | st.lists(TEXT, max_size=3) | st.dictionaries(TEXT, TEXT, max_size=3), max_size=3))
@example({"keys": {"a": ":x", "b": "?x", "c": "1e3", "d": "-", "<<": "a\xa0b"}})
def test_any_text_reads_back_as_it_was_written(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "dumped.yaml"
    path.write_text(dump_yaml(data), encoding="utf-8")
    assert read_yaml(path).data == data
