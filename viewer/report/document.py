"""The frame of every report, and the pieces that its sections are made of."""

import base64
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path

from covey import __version__
from covey.viewer.markup import Content, Html, joined, table, tag

FILE = "report.html"
MAX_NOTES = 50

# Should some text ever get through unescaped, it could still neither run nor fetch anything.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def write_document(folder: Path, title: str, *parts: Content) -> None:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    footer = tag("footer", f"covey {__version__}. The figures are in report.json too.")
    page = tag("html", head, tag("body", tag("main", parts, footer)), lang="en")
    (folder / FILE).write_text(f"<!doctype html>\n{page}\n", encoding="utf-8")


def header(name: str, verdict: str, colour: str, *contents: Content) -> Html:
    return tag("header", tag("h1", f"{name}: ", tag("span", verdict)), contents, style=f"--verdict: {colour}")


def section(title: str, *contents: Content) -> Html:
    return tag("section", tag("h2", title), contents)


def folded(title: str, *contents: Content) -> Html:
    return tag("details", tag("summary", title), contents)


def aside(*sentences: str) -> Html:
    return tag("p.aside", " ".join(filter(None, sentences)))


def facts(pairs: Iterable[tuple[str, str]]) -> Html:
    return tag("dl", ((tag("dt", label), tag("dd", text)) for label, text in pairs))


def notes(texts: Sequence[str]) -> Html:
    more = [f"and {len(texts) - MAX_NOTES} more notes"] if len(texts) > MAX_NOTES else []
    return joined(tag("p.note", text) for text in (*texts[:MAX_NOTES], *more))


def wide_table(headings: Sequence[str], rows: Iterable[Sequence[Content]], numbers: Iterable[int] = ()) -> Html:
    return tag("div.wide", table(headings, rows, numbers))


def marked(symbol: str, colour: str, text: str) -> Html:
    return tag("span.name", tag("i", symbol, style=f"color: {colour}"), text)


def legend(keys: Iterable[tuple[str, str, str]]) -> Html:
    """Each key is a symbol, its colour and its meaning."""
    return tag("p.legend", (marked(*key) for key in keys))


def picture(path: Path, meaning: str) -> Html:
    return tag("img", src=f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}", alt=meaning)
