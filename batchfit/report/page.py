"""One HTML page that needs no other file, no network and no script.

All text is escaped by the template, and figures are embedded as images, so nothing in a user's
names or files can become markup.
"""

import base64
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

DPI, PIXELS_PER_INCH = 150, 90  # as drawn, and as shown
NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Table(NamedTuple):
    """The first column names the rows. The others hold figures, unless `words` lists them."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = ()


class Picture(NamedTuple):
    figure: Figure
    caption: str


@dataclass
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    verbatim: str = ""  # text whose columns are aligned with spaces
    folded: bool = False


@dataclass
class Page:
    title: str
    lead: Sequence[str] = ()
    cautions: Sequence[str] = ()
    sections: list[Section] = field(default_factory=list)

    def html(self) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["source"] = _source
        environment.filters["width"] = lambda figure: round(PIXELS_PER_INCH * figure.get_figwidth())
        template = resources.files("batchfit.report").joinpath("page.html").read_text("utf-8")
        return environment.from_string(template).render(page=self)


def _source(figure: Figure) -> str:
    """A PNG; or, if matplotlib's font lacks a letter, an SVG whose text the browser draws."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kind, content = "png", _saved(figure, "png")
        if any("missing from" in str(warning.message) for warning in caught):
            with matplotlib.rc_context({"svg.fonttype": "none"}):
                kind, content = "svg+xml", NOT_XML.sub(b"", _saved(figure, "svg"))
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _saved(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=DPI)
    return buffer.getvalue()
