"""HTML in which text stays text: whatever is not `Html` already is escaped."""

import html
from collections.abc import Iterable, Sequence


class Html(str):
    """Markup that covey made itself."""


Content = str | Iterable["Content"]


def printable(text: str) -> str:
    """With control characters and broken Unicode spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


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
    return html.escape(printable(content)) if isinstance(content, str) else joined(*content)
