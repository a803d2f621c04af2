"""Checks a document against a model of settings, and words the first fault for its writer."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, model_validator

from covey.files.wording import suggest
from covey.files.yaml_file import Document, KeyPath


class Settings(BaseModel):
    """The base of every section of settings.

    It is immutable, and refuses unknown keys and numbers that are not finite.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, serialize_by_alias=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_sections(cls, data: Any) -> Any:
        """A section whose lines are all commented out reads as null, and means the defaults."""
        if not isinstance(data, dict):
            return data
        sections = {
            name
            for name, field in cls.model_fields.items()
            if isinstance(field.default, BaseModel | dict | tuple) and type(None) not in get_args(field.annotation)
        }
        return {key: value for key, value in data.items() if value is not None or key not in sections}


class SettingError(ValueError):
    """A model's own check raises this, to point at a key below that model."""

    def __init__(self, path: KeyPath, cause: str, fix: str = "") -> None:
        super().__init__(cause)
        self.path, self.fix = path, fix


def readable_up_to(newest: int) -> AfterValidator:
    """Return a validator for a file's key `format`, which refuses a newer one."""

    def check(version: int) -> int:
        if version > newest:
            raise SettingError((), f"format {version} is from a newer covey", "upgrade covey")
        return version

    return AfterValidator(check)


Model = TypeVar("Model", bound=Settings)

_PLAINER = {
    "model_type": "should be keys and values",
    "dict_type": "should be keys and values",
    "tuple_type": "should be a list",
    "list_type": "should be a list",
}


def validate(document: Document, model: type[Model]) -> Model:
    try:
        return model.model_validate(document.data)
    except ValidationError as errors:
        # A misspelt key also makes the right one missing; the misspelling is the cause. A newer format explains all.
        error = min(
            errors.errors(), key=lambda error: (error["loc"] != ("format",), error["type"] != "extra_forbidden")
        )
    path = tuple(part for part in error["loc"] if part != "[key]")
    raised = error.get("ctx", {}).get("error")

    if isinstance(raised, SettingError):
        raise document.error((*path, *raised.path), str(raised), raised.fix)
    if error["type"] == "extra_forbidden":
        raise document.error(path, "unknown key", suggest(str(path[-1]), _keys_at(model, path[:-1])))
    if error["type"] == "missing":
        raise document.error(path, "is missing", "add it")
    if error["type"] == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        raise document.error(path, f"{_brief(error['input'])} is not a choice", suggest(str(error["input"]), choices))
    if error["type"] in ("too_long", "too_short") and isinstance(error["input"], list | dict):
        limit = error["ctx"].get("max_length")
        fix = f"give at most {limit}" if limit is not None else f"give at least {error['ctx']['min_length']}"
        raise document.error(path, f"has {len(error['input'])} items", fix)
    cause = str(raised) if raised else _PLAINER.get(error["type"], error["msg"].removeprefix("Input "))
    raise document.error(path, f"{cause} (it is {_brief(error['input'])})")


def overlaid(base: Model, changes: Model | None) -> Model:
    """Return `base`, with the keys that were written in `changes`."""
    if changes is None:
        return base
    return base.model_copy(update={key: getattr(changes, key) for key in changes.model_fields_set})


@contextlib.contextmanager
def placing_errors(document: Document) -> Iterator[None]:
    """Give a SettingError its file and line. It serves checks that need more than the document itself."""
    try:
        yield
    except SettingError as error:
        raise document.error(error.path, str(error), error.fix) from None


def _brief(value: object) -> str:
    text = "empty" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _keys_at(model: type[BaseModel], path: KeyPath) -> list[str]:
    """List the keys that are valid at `path`."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    if not path:
        return list(fields)
    inner, containers = next(_models_in(fields[str(path[0])].annotation))
    return _keys_at(inner, path[1 + containers :])


def _models_in(annotation: Any, containers: int = 0) -> Iterator[tuple[type[BaseModel], int]]:
    """Yield the models inside a type, each with the number of lists and mappings around it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, containers
    is_container = getattr(annotation, "__origin__", None) in (list, tuple, dict)
    for argument in get_args(annotation):
        yield from _models_in(argument, containers + is_container)
