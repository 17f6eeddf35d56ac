"""A MkDocs hook: the pages that are not files of docs/, their links, and the nav."""

import inspect
import posixpath
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import batchfit as bf

ROOT = Path(__file__).parents[2]
# By page of the site, the file outside docs/ that it shows.
OUTSIDE = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "licence.md": "LICENSE"}
PARTS_OF_RESULTS = ["Uncertainty", "ModelError", "ErrorCurve", "DelayScan"]
CODE_OR_LINK = re.compile(r"(?s:```.*?```)|`[^`\n]*`|(!?\[([^\]]*)\])\((?!\w+:|#)([^)\s]+)\)")


def classes() -> list[type]:
    """Every class that the package defines, wherever it lies."""
    package, found = Path(bf.__file__).parent, []
    for path in sorted(package.rglob("[!_]*.py")):
        module = import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
        members = inspect.getmembers(module, inspect.isclass)
        found += [kind for _, kind in members if kind.__module__ == module.__name__]
    return found


def result_classes() -> list[type]:
    defined = classes()

    def named(name: str) -> type:
        (kind,) = (kind for kind in defined if kind.__name__ == name)
        return kind

    base = named("Saveable")
    results = [kind for kind in defined if issubclass(kind, base) and kind is not base]
    results.sort(key=lambda kind: (kind is not bf.Result, kind.__name__))
    return [*results, *map(named, PARTS_OF_RESULTS)]


def entry(thing: Any, **options: Any) -> str:
    return f"::: {thing.__module__}.{thing.__qualname__}\n    options: {options}"


def reference() -> dict[str, str]:
    """By title, the text of each page of the reference."""
    public, results = [getattr(bf, name) for name in bf.__all__], result_classes()
    kinds = [kind for kind in public if inspect.isclass(kind) and kind not in results]
    base = bf.ODE.__base__  # its docstring holds the keywords that all models take
    kinds.insert(0, base)
    verbs = [verb for verb in public if callable(verb) and not inspect.isclass(verb)]
    # The methods of models, objectives and solvers are for the package's own use.
    bare = {"members": False, "inherited_members": False}
    return {
        "Verbs": "\n\n".join(["These are in `batchfit`.", *map(entry, verbs)]),
        "Classes": "\n\n".join(
            [f"These are in `batchfit`, except `{base.__name__}`, the models' base."]
            + [entry(kind) if kind is bf.Data else entry(kind, **bare) for kind in kinds]
        ),
        "Results": "\n\n".join(
            ["What the verbs return, and its parts."]
            + [entry(kind, merge_init_into_class=False) for kind in results]
        ),
        "Built-in systems": "\n\n".join(
            ["These are in `batchfit.models`."]
            + [entry(getattr(bf.models, name)) for name in bf.models.__all__]
        ),
    }


def on_files(files: Files, config: MkDocsConfig) -> Files:
    listed = re.findall(r"(?m)^\| \[(.*?)\]\(docs/(.*?)\)", (ROOT / "README.md").read_text("utf-8"))
    titles = {uri: title for title, uri in listed}
    others = [file.src_uri for file in files.documentation_pages() if file.src_uri not in titles]
    nav = [{"Home": "index.md"}, *({title: uri} for uri, title in titles.items()), *others]

    for uri, name in OUTSIDE.items():
        if (ROOT / name).exists():
            files.append(File.generated(config, uri, content=(ROOT / name).read_text("utf-8")))
            nav += [uri] * (uri != "index.md")

    generated = []
    for title, text in reference().items():
        generated.append(f"reference/{title.lower().replace(' ', '-')}.md")
        files.append(File.generated(config, generated[-1], content=f"# {title}\n\n{text}\n"))
    config.nav = [*nav, {"From the docstrings": generated}]
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Links are written for the repository. One to a file that the site lacks becomes text."""
    uri, pages = page.file.src_uri, {name: uri for uri, name in OUTSIDE.items()}
    folder = posixpath.dirname(OUTSIDE.get(uri, f"docs/{uri}"))

    def relink(match: re.Match) -> str:
        if match[1] is None:
            return match[0]
        name, mark, anchor = match[3].partition("#")
        path = posixpath.normpath(posixpath.join(folder, name))
        target = pages.get(path, path.removeprefix("docs/"))
        file = files.get_file_from_path(target)
        if (file is None or file.inclusion.is_excluded()) and (ROOT / path).exists():
            return match[2]
        return f"{match[1]}({posixpath.relpath(target, posixpath.dirname(uri))}{mark}{anchor})"

    return CODE_OR_LINK.sub(relink, markdown)
