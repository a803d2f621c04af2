"""HTML in which text stays text: whatever is not `Html` already is escaped."""

import html
from collections.abc import Iterable, Sequence

from covey.files.wording import printable


class Html(str):
    """Markup that covey made itself."""


Content = str | Iterable["Content"]


def joined(*contents: Content) -> Html:
    return Html("".join(map(_escaped, contents)))


def tag(name: str, /, *contents: Content, **attributes: object) -> Html:
    """`name` may end in classes, as in `td.number`. In an attribute's name, `_` stands for `-`."""
    name, *classes = name.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    written = "".join(f' {key.replace("_", "-")}="{html.escape(str(value))}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name in ("img", "meta", "link") else f"{joined(*contents)}</{name}>"))


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], numbers: Iterable[int] = ()) -> Html:
    """`numbers` are the columns that stand to the right."""
    right = set(numbers)

    def line(kind: str, cells: Sequence[Content]) -> Html:
        return tag("tr", (tag(f"{kind}.number" if at in right else kind, cell) for at, cell in enumerate(cells)))

    return tag("table", tag("thead", line("th", headings)), tag("tbody", (line("td", row) for row in rows)))


def _escaped(content: Content) -> str:
    if isinstance(content, Html):
        return content
    return html.escape("\n".join(map(printable, content.split("\n")))) if isinstance(content, str) else joined(*content)
