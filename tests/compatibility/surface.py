"""All that a user's program may rely on, a line for each: Python names, commands, options, keys and metrics."""

import inspect
import json

from typer.main import get_command

import covey
from covey.cli.app import app
from covey.deploy.schema import Fleet
from covey.files.json_schema import json_schema
from covey.scenarios.metrics import METRICS
from covey.scenarios.schema import Scenario


def surface():
    for name in covey.__all__:
        yield f"python {name}"
        if inspect.isclass(kind := getattr(covey, name)):
            yield from _members(name, kind)
    for name, command in get_command(app).commands.items():
        yield from (f"covey {name} {option}" for one in command.params for option in one.opts if option[0] == "-")
        yield f"covey {name}"
    for kind, model in (("scenario", Scenario), ("fleet", Fleet)):
        schema = json_schema(model)
        yield from (f"{kind} {key}" for key in _keys(schema, schema["$defs"]))
    yield from (f"metric {name}" for name in METRICS)


def _members(name, kind):
    for base in (base for base in kind.__mro__ if base.__module__.startswith("covey")):
        for member in [*vars(base), *vars(base).get("__annotations__", ())]:
            if member == "__init__" or member[0] != "_":
                function = vars(base).get(member)
                arguments = list(inspect.signature(function).parameters)[1:] if inspect.isfunction(function) else []
                yield f"python {name}.{member}"
                yield from (f"python {name}.{member} argument {place} {one}" for place, one in enumerate(arguments))


def _keys(schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for key, inner in schema.get("properties", {}).items():
        yield key
        yield from (f"{key}.{below}" for below in _keys(inner, definitions))
    for inner in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from _keys(inner, definitions)
    yield from (f"is {json.dumps(choice)}" for choice in schema.get("enum", ()))
