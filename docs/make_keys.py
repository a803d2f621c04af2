"""Writes docs/keys.md from the schema: python docs/make_keys.py"""

import json
import types
import typing
from pathlib import Path

from pydantic import BaseModel

from covey.deploy.schema import Fleet
from covey.scenarios.metrics import METRICS
from covey.scenarios.schema import Scenario

HEAD = """# Keys and metrics

Made from the schema by `python docs/make_keys.py`. [Scenarios and faults](scenarios.md) shows the keys in use.

## Scenario file

| key | default | meaning |
|---|---|---|"""

FLEET_HEAD = """
## Fleet file

[Real robots](robots.md) shows these in use. `lidar` takes the keys of `imu`.

| key | default | meaning |
|---|---|---|"""


def parts(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from parts(argument)


def rows(model, prefix, described):
    for name, field in model.model_fields.items():
        key, inside = prefix + (field.alias or name), list(parts(field.annotation))
        inner = next(
            (
                p
                for p in inside
                if isinstance(p, type) and not isinstance(p, types.GenericAlias) and issubclass(p, BaseModel)
            ),
            None,
        )
        choices = [
            f"`{c}`" for part in inside if typing.get_origin(part) is typing.Literal for c in typing.get_args(part)
        ]
        meaning = " ".join(filter(None, [field.description, f"One of {', '.join(choices)}." if choices else ""]))
        default = (
            ""
            if field.is_required() or isinstance(field.default, BaseModel) or field.default in (None, (), {}, "")
            else f"`{json.dumps(field.default)}`"
        )
        if meaning:
            yield f"| `{key}` | {default.replace(chr(34), '')} | {meaning} |"
        if inner and inner not in described and not (prefix == "agents.each.NAME." and name in ("noise", "errors")):
            described.add(inner)
            step = {dict: ".NAME.", tuple: ".N."}.get(typing.get_origin(field.annotation), ".")
            yield from rows(inner, key + step, described)


def page():
    metrics = [f"| `{name}` | {meaning} |" for name, meaning in METRICS.items()]
    described = set()
    lines = [HEAD, *rows(Scenario, "", described), FLEET_HEAD, *rows(Fleet, "", described)]
    return "\n".join([*lines, "\n## Metrics\n\n| metric | meaning |\n|---|---|", *metrics, ""])


if __name__ == "__main__":
    Path(__file__).with_name("keys.md").write_text(page(), encoding="utf-8")
