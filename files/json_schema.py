"""A JSON Schema of a model of settings, from which editors complete and check a file."""

from functools import partial
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from covey.files.names import checked_name
from covey.files.settings import Settings


class _AsWritten(GenerateJsonSchema):
    """pydantic describes values as they are held. People also write units, numbers as names, and one for a list."""

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        held, convert = super().function_before_schema(schema), schema["function"]["function"]
        if isinstance(convert, partial) and "units" in convert.keywords:
            units = ", ".join(convert.keywords["units"])
            written = {"type": "string", "pattern": r"^\s*[-+]?\.?\d"}
            return {"anyOf": [held, written | {"description": f"A number in {units}"}]} if units else held
        if convert is checked_name:
            return {"type": ["string", "integer"]}
        if held.get("type") == "array" and "prefixItems" not in held:
            return {"anyOf": [held, held["items"]]}
        return held

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema(model: type[Settings]) -> dict[str, Any]:
    return {"$schema": _AsWritten.schema_dialect} | model.model_json_schema(schema_generator=_AsWritten)
