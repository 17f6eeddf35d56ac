"""A formula in PEtab's notation as a tree, by precedence climbing."""

import math
import re

from batchfit.errors import InputError
from batchfit.formats.sbml.operations import FUNCTIONS
from batchfit.formats.sbml.trees import DEEPEST, TIME, TOO_DEEP, Tree, chained, extent

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{_NUMBER}|[A-Za-z_]\w*|\*\*|[<>=!]=|&&|\|\||\S", re.ASCII)
_BINARY = {"&&": (1, "and"), "||": (1, "or"), "+": (3, "plus"), "-": (3, "minus")}
_BINARY |= {"<": (2, "lt"), "<=": (2, "le"), ">": (2, "gt"), ">=": (2, "ge")}
_BINARY |= {"==": (2, "eq"), "!=": (2, "ne"), "*": (4, "times"), "/": (4, "divide")}
_BINARY |= {"^": (6, "power"), "**": (6, "power")}
_UNARY = 5
_WORDS = {"time": TIME, "true": 1.0, "false": 0.0, "inf": math.inf}
_BASES = {"log10": 10.0, "log2": 2.0}


def parse(formula: object, where: str) -> Tree:
    """`where` names it in a message."""
    if not isinstance(formula, str):
        return float(formula)  # type: ignore[arg-type]
    parser = _Parser(formula, where)
    if extent(tree := parser.climb(0))[0] > DEEPEST:
        raise parser.error(TOO_DEEP)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text, self.where, self.tokens = text, where, ["", *reversed(_TOKEN.findall(text))]
        self.depth = 0

    def error(self, cause: str) -> InputError:
        return InputError(
            f'{self.where}: "{self.text[:80]}" is no formula, as {cause}. Correct it.'
        )

    def expect(self, token: str) -> None:
        if (found := self.tokens.pop()) != token:
            raise self.error(f'"{found}" is out of place' if found else f'"{token}" is missing')

    def climb(self, least: int) -> Tree:
        self.depth += 1
        if self.depth > DEEPEST:
            raise self.error(TOO_DEEP)
        tree, steps = self._operand(), []
        while (found := _BINARY.get(self.tokens[-1])) and found[0] >= least:
            self.tokens.pop()
            steps.append((found[1], self.climb(_UNARY if found[1] == "power" else found[0] + 1)))
        self.depth -= 1
        return chained(tree, steps)

    def _operand(self) -> Tree:
        if not (token := self.tokens.pop()):
            raise self.error("it ends too soon")
        if token in ("-", "+", "!"):
            tree = self.climb(_UNARY)
            if token == "-":
                return -tree if isinstance(tree, float) else ("negative", tree)
            return tree if token == "+" else ("not", tree)
        if token == "(":
            tree = self.climb(0)
            self.expect(")")
            return tree
        if re.fullmatch(_NUMBER, token, re.ASCII):
            return float(token)
        if not token.isidentifier():
            raise self.error(f'"{token}" is out of place')
        if self.tokens[-1] != "(":
            return _WORDS.get(token, token)
        operands: list[Tree] = []
        while self.tokens[-1] == ("," if operands else "("):
            self.tokens.pop()
            operands.append(self.climb(0))
        self.expect(")")
        return self._call(token, operands)

    def _call(self, name: str, operands: list[Tree]) -> Tree:
        count = len(operands)
        if name in _BASES and count == 1 or name == "log" and count == 2:
            return "log", operands[0], _BASES.get(name, operands[-1])
        name = {"log": "ln", "pow": "power"}.get(name, name)
        one, two = name in FUNCTIONS and count == 1, name == "power" and count == 2
        if one or two or name in ("min", "max") or name == "piecewise" and count % 2:
            return name, *operands
        raise self.error(f'there is no function "{name}" of {count} operand{"s" * (count > 1)}')
