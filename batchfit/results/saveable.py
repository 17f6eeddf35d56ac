"""What every result can do: say, tabulate, save and report itself."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from batchfit.ensemble import files
from batchfit.ensemble.route import Route
from batchfit.errors import InputError
from batchfit.hints import Json
from batchfit.store import storage

if TYPE_CHECKING:
    from batchfit.report.page import Page, Section

MARK = b'<meta name="generator" content="batchfit">'
MOST_DRAWN, MOST_RUNS = 6, 60
Tables = Mapping[str, Mapping[str, object]]


class Saveable(ABC):
    """A subclass is a dataclass, and is listed in `store.encoding.STORED`."""

    provenance: Mapping[str, Any] = MappingProxyType({})
    """What produced it: the verb, its settings, the model, the data, versions and devices, and
    under "path" the back end and any terms that left the tapes."""

    @property
    def device(self) -> str | None:
        """Where it was computed: "gpu" if any of it was, or else "cpu"."""
        return self.provenance.get("device", {}).get("platform")

    @abstractmethod
    def summary(self) -> str:
        """The result in words."""

    @abstractmethod
    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""

    @abstractmethod
    def tables(self) -> Tables:
        """The CSV files of the saved result. They are for other programs: `load` ignores them."""

    def save(self, path: str | os.PathLike) -> Path:
        """Write the folder `path`, which `bf.load` reads. A result already there is replaced."""
        return storage.save(self, path)

    def report(self, path: str | os.PathLike) -> Path:
        """Write one self-contained HTML page. It replaces an earlier report, and no other file."""
        path = Path(path).expanduser()
        with files.writing(path.parent, ""):
            if path.is_dir():
                raise InputError(
                    f"{path} is a folder. Name a file, such as {path / 'report.html'}."
                )
            if path.exists() and not (path.is_file() and _replaceable(path)):
                raise InputError(
                    f"{path} exists, and is not a batchfit report. Choose another name."
                )
            html = self._whole_page().html().encode(errors="replace")
            files.write_files(path.parent, {path.name: html})
        return path

    def _page(self) -> "Page":
        """By default, whatever it says and draws of itself."""
        return self._plain_page(type(self).__name__, [self])

    def _plain_page(self, title: str, parts: list) -> "Page":
        from batchfit.report.page import Page, Picture, Section

        sections = []
        for number, part in enumerate(parts):
            heading = f"Record {number + 1} of {len(parts)}" if len(parts) > 1 else "Result"
            sections.append(Section(heading, verbatim=part.summary()))
            if number < MOST_DRAWN and hasattr(part, "plot"):
                sections[-1].pictures = [Picture(part.plot(), "")]
        cautions = [] if getattr(self, "converged", True) else ["The solver did not converge."]
        return Page(title, cautions=cautions, sections=sections)

    def _whole_page(self) -> "Page":
        from batchfit.report.page import Section, Table

        page = self._page()
        if rows := list(_flattened(self.provenance)):
            table = Table(["entry", "value"], rows, words=[1])
            page.sections.append(Section("How this was computed", tables=[table], folded=True))
        return page


def route_sections(route: Route | None) -> list["Section"]:
    """The part of a report that tells the route, if the result has one."""
    from batchfit.report.page import Section, Table

    if route is None:
        return []
    rows = [[run.label, f"{run.problems:,}", run.reason] for run in route.runs[:MOST_RUNS]]
    lines = [f"The method was {route.method}, as {route.reason}."]
    lines += [f"These are the first {MOST_RUNS} runs."] * (len(route.runs) > MOST_RUNS)
    return [Section("Route", lines, tables=[Table(["run", "members", "why"], rows, words=[2])])]


def _replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(500)
    return not head or MARK in head


def _flattened(entries: Mapping[str, object], path: str = "") -> Iterator[list[str]]:
    """One row for each leaf that holds something."""
    for key, value in entries.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{path}{key}.")
        elif value is not None and value != []:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            yield [f"{path}{key}", text if len(text) <= 300 else text[:300] + "…"]
