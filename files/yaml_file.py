"""YAML 1.2 as plain data that remembers where each value was written."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode
from ruamel.yaml.representer import SafeRepresenter

from covey.files.errors import InputError
from covey.files.text import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 20
MAX_VALUES = 200_000  # counted with aliases expanded
MAX_CHARACTERS = 4 * MAX_BYTES  # likewise

KeyPath = tuple[str | int, ...]

_TAG = "tag:yaml.org,2002:"
_PASTED = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": None, "−": "-"})
"""What comes with text from a web page or a PDF, and looks the same as what was meant."""


@dataclass
class Document:
    """Settings as plain data, with the file and line, or the option, that each value came from."""

    source: str
    data: dict[str, Any] = field(default_factory=dict)
    origins: dict[KeyPath, tuple[str, int | None]] = field(default_factory=dict)

    def error(self, path: Sequence[str | int], cause: str, fix: str = "") -> InputError:
        """Make an error about the value at `path`, placed at the nearest key that was written."""
        known = tuple(path)
        while known and known not in self.origins:
            known = known[:-1]
        source, line = self.origins.get(known, (self.source, None))
        key = ".".join(map(str, path))
        return InputError(source, f"{key}: {cause}" if key else cause, fix, line)

    def override(self, assignment: str) -> None:
        """Apply a `KEY=VALUE` from the command line. The key is dotted, and a number in it indexes a list."""
        source = f"--set {assignment}"
        key, equals, text = assignment.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(source, "is not KEY=VALUE", "write, for example, --set network.loss=0.3")
        value = _parse(text, source, {})

        holder: Any = self.data
        path: KeyPath = ()
        parts = key.strip().split(".")
        for depth, part in enumerate(parts, start=1):
            if isinstance(holder, list) and not (part.isdecimal() and int(part) < len(holder)):
                raise InputError(source, f"'{part}' is no index into this list", f"it has {len(holder)} items, from 0")
            step: Any = int(part) if isinstance(holder, list) else part
            path += (step,)
            present = holder[step] if isinstance(holder, list) else holder.get(step)
            if depth == len(parts) or not isinstance(present, dict | list):
                holder[step] = value if depth == len(parts) else {}
                self.origins = {known: at for known, at in self.origins.items() if known[:depth] != path}
                self.origins[path] = (source, None)
            holder = holder[step]


def read_yaml(path: Path) -> Document:
    origins: dict[KeyPath, tuple[str, int | None]] = {}
    data = _parse(read_text(path, MAX_BYTES).translate(_PASTED), str(path), origins)
    if not isinstance(data, dict | None):
        raise InputError(path, "does not hold keys and values", "write lines such as 'duration: 60'", line=1)
    return Document(str(path), data or {}, origins)


def items_as_written(listed: str) -> list[str] | None:
    """Split a YAML list that has no outer brackets into its items. A comma inside brackets or quotes splits nothing."""
    try:
        items = YAML(typ="safe", pure=True).compose(flow := f"[{listed}]").value
    except (YAMLError, RecursionError):
        return None
    return [flow[item.start_mark.index : item.end_mark.index] for item in items if not isinstance(item, tuple)]


class _Representer(SafeRepresenter):
    def text(self, text: str) -> Any:
        """Quote all but the plainest text, for the library leaves some bare that it cannot read back, such as ':x'."""
        return self.represent_scalar(_TAG + "str", text, None if re.fullmatch(r"[\w./-]+", text, re.A) else '"')


_Representer.add_representer(str, _Representer.text)


def dump_yaml(data: dict[str, Any]) -> str:
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer, yaml.allow_unicode = _Representer, False  # escaped, so that `_PASTED` leaves it alone
    yaml.default_flow_style = None
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = MAX_BYTES  # where it folds quoted text, it may add a space
    text = io.StringIO()
    yaml.dump(data, text)
    return text.getvalue()


def flow_yaml(value: Any) -> str:
    """Write a value on one line, as `--set` takes it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow_yaml(key)}: {flow_yaml(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(flow_yaml, value)) + "]"
    # The library knows which text needs quotes, such as 007 and null.
    line = dump_yaml({"_": value}).strip()
    return line[len("{_: ") : -1] if line.startswith("{") else line[len("_: ") :]


def _parse(text: str, source: str, origins: dict[KeyPath, tuple[str, int | None]]) -> Any:
    yaml = YAML(typ="safe", pure=True)
    scalars = SafeConstructor(loader=yaml)
    values = characters = 0
    # Parsing takes seconds a megabyte, so what plainly holds too much is refused before.
    if text.count(",") + text.count("- ") > MAX_VALUES:
        raise InputError(source, f"holds over {MAX_VALUES:,} values", "shorten it")

    def plain(node: Node, path: KeyPath) -> Any:
        nonlocal values, characters
        values, characters = values + 1, characters + len(node.value)
        line = node.start_mark.line + 1
        if len(path) > MAX_DEPTH:
            raise InputError(source, f"nests deeper than {MAX_DEPTH} levels", "use fewer aliases and levels", line)
        if values > MAX_VALUES or characters > MAX_CHARACTERS:
            cause = f"expands to over {MAX_VALUES:,} values or {MAX_CHARACTERS:,} characters"
            raise InputError(source, cause, "use fewer aliases", line)
        origins.setdefault(path, (source, line))
        if isinstance(node, SequenceNode):
            return [plain(item, (*path, index)) for index, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            return mapping(node, path)
        if node.tag in (_TAG + "str", _TAG + "timestamp"):
            return node.value
        try:
            return scalars.construct_object(node)
        except (ValueError, KeyError):
            raise InputError(source, f"'{node.value[:40]}' cannot be read", "put it in quotes", line) from None

    def mapping(node: MappingNode, path: KeyPath) -> dict[str, Any]:
        nonlocal characters
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if key.tag == _TAG + "merge":
                for base in reversed(value.value) if isinstance(value, SequenceNode) else [value]:
                    inherited = plain(base, (*path, "<<"))
                    if not isinstance(inherited, dict):
                        raise InputError(source, "'<<' merges only keys and values", "give it a mapping", line)
                    merged |= inherited
            elif not isinstance(key.value, str):
                raise InputError(source, "a key is a list or a mapping", "use a plain word", line)
            elif key.value in own:
                raise InputError(source, f"the key '{key.value}' stands twice", "keep one", line)
            else:
                characters += len(key.value)
                origins[(*path, key.value)] = (source, line)
                own[key.value] = plain(value, (*path, key.value))
        return merged | own

    try:
        root = yaml.compose(text)
        return None if root is None else plain(root, ())
    except MarkedYAMLError as error:
        # An unclosed bracket or quote is found lines after it was opened.
        unclosed = re.search("flow|quoted|simple key", error.context or "") and error.context_mark
        mark = error.context_mark if unclosed else error.problem_mark
        fix = "indent with spaces" if "'\\t'" in str(error.problem) else "check the indentation, brackets and quotes"
        raise InputError(source, f"is not valid YAML: {error.problem}", fix, mark.line + 1 if mark else None) from None
    except YAMLError as error:
        raise InputError(source, f"is not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(source, f"nests deeper than {MAX_DEPTH} levels", "use fewer levels") from None
