"""A Griffe extension that turns the package's plain-text docstrings into Markdown."""

import re
import textwrap
from typing import Any

import griffe

OPTION = re.compile(r"(?m)^([a-z_]\w*(?:, \w+)*): (.*(?:\n +.*)*)")
CODE_OR_MARKUP = re.compile(r"`[^`]*`|[*_\[\]<>|\\]")


def escaped(text: str) -> str:
    """Outside backticks, k**2 and x[n] are mathematics."""
    return CODE_OR_MARKUP.sub(lambda m: m[0] if len(m[0]) > 1 else f"&#{ord(m[0])};", text)


def definition(option: re.Match) -> str:
    names = ", ".join(f"`{name}`" for name in option[1].split(", "))
    return f"\n{names}\n:   {' '.join(option[2].split())}\n"


def as_markdown(text: str) -> str:
    blocks = []
    for block in text.split("\n\n"):
        if block.startswith("Args:\n"):
            block = textwrap.dedent(block.removeprefix("Args:\n"))
        if block.startswith(" "):
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```")
            continue
        # A line of prose may begin with a word and a colon too, but in the middle of a sentence.
        starts = (m.start() for m in OPTION.finditer(block))
        first = next((k for k in starts if k == 0 or block[k - 2] in ".:"), len(block))
        blocks.append(escaped(block[:first] + OPTION.sub(definition, block[first:])))
    return "\n\n".join(blocks)


def comment(field: griffe.Attribute) -> str:
    """The comment at the end of a field's line, or else those just above it."""
    lines, above = field.module.lines, []
    if text := lines[field.endlineno - 1].partition("  # ")[2]:
        return "" if text.startswith(("type:", "noqa")) else text
    for line in reversed(lines[: field.lineno - 1]):
        if not line.lstrip().startswith("# "):
            break
        above.insert(0, line.lstrip("# "))
    return " ".join(above)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for field in cls.members.values():
            bare = isinstance(field, griffe.Attribute) and not field.docstring
            if bare and (text := comment(field)):
                field.docstring = griffe.Docstring(escaped(text), parent=field)
