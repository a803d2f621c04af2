import json

import pytest
from jsonschema import Draft202012Validator

from covey.files.yaml_file import read_yaml
from tests.support import ROOT, covey

FILES = {
    "scenario": [*(ROOT / "scenarios" / "library").glob("*.yaml"), *(ROOT / "examples" / "behaviours").glob("*.yaml")],
    "fleet": [ROOT / "examples" / "yard.yaml"],
}
WRONG = {
    "scenario": [{"duratoin": 5}, {"motion": "flat"}, {"duration": "long"}, {"faults": [{"kill": {"r1": 2}}]}],
    "fleet": [{}, {"nodes": {"r1": {"adress": "a:1"}}}, {"nodes": {"a1": {"position": [1, 2]}}}],
}


@pytest.mark.parametrize("kind", FILES)
def test_the_schema_takes_what_ships_and_marks_mistakes(kind):
    schema = json.loads(covey("schema", kind).stdout)
    Draft202012Validator.check_schema(schema)
    editor = Draft202012Validator(schema)
    for path in FILES[kind]:
        editor.validate(read_yaml(path).data)
    assert not any(map(editor.is_valid, WRONG[kind]))
