"""libsbml's formulas as trees, with the model's own functions written out."""

import itertools
import math
from types import ModuleType
from typing import Any

from batchfit.errors import InputError
from batchfit.formats.sbml.operations import COMPARISONS, FUNCTIONS, LOGIC, OF_MANY, OF_TWO
from batchfit.formats.sbml.trees import DEEPEST, TIME, Tree, chained, extent, substituted

MOST_WRITTEN_OUT = 250_000  # parts that the calls of a model's functions expand to, in all
_CHAINING = {"PLUS", "MINUS", "TIMES", "DIVIDE"}
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "NAME_AVOGADRO": 6.02214179e23}
_CONSTANTS |= {"CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0}
_RENAMED = {"leq": "le", "geq": "ge", "neq": "ne"}
_KNOWN = {*FUNCTIONS, *OF_TWO, *OF_MANY, *COMPARISONS, *LOGIC, "piecewise", "rate_of"}


class Reader:
    def __init__(self, libsbml: ModuleType, model: Any, label: str) -> None:
        self.model, self.label = model, label
        names = (name for name in dir(libsbml) if name.startswith("AST_"))
        self.kinds = {getattr(libsbml, name): name[4:] for name in names if "TYPECODE" not in name}
        self._bodies: dict[str, Tree | None] = {}  # None while it is being read
        self._written_out = 0

    def refuse(self, what: str) -> InputError:
        return InputError(
            f"{self.label} has {what}, which batchfit does not support. Rewrite the model without "
            "it, or write it as a bf.ODE."
        )

    def too_deep(self) -> InputError:
        return InputError(
            f"{self.label} has a formula that is nested over {DEEPEST} deep, with its functions "
            "written out. Move parts of it into assignment rules."
        )

    def __call__(self, node: Any) -> Tree:
        if extent(tree := self._tree(node, 0))[0] > DEEPEST:
            raise self.too_deep()
        return tree

    def _tree(self, node: Any, depth: int) -> Tree:
        if depth > DEEPEST:
            raise self.too_deep()
        steps = []  # libsbml makes a + b + c a branch for each +, on the left
        while (kind := self.kinds.get(node.getType(), "UNKNOWN")) in _CHAINING:
            if node.getNumChildren() != 2:
                break
            steps.append((kind.lower(), self._tree(node.getChild(1), depth + 1)))
            node = node.getChild(0)
        return chained(self._branch(node, kind, depth + 1), reversed(steps))

    def _branch(self, node: Any, kind: str, depth: int) -> Tree:
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return float(node.getValue())
        if kind in ("NAME", "NAME_TIME"):
            return node.getName() if kind == "NAME" else TIME
        children = map(node.getChild, range(node.getNumChildren()))
        operands = [*map(self._tree, children, itertools.repeat(depth))]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, depth)
        name = kind.lower().removeprefix("function_").removeprefix("relational_")
        name = _RENAMED.get(name, name.removeprefix("logical_"))
        if name == "minus" and len(operands) == 1:
            return "negative", *operands
        if name == "log":
            return "log", operands[-1], operands[0] if operands[1:] else 10.0
        if name == "root":
            if len(operands) == 1 or operands[0] == 2.0:
                return "sqrt", operands[-1]
            return "power", operands[1], ("divide", 1.0, operands[0])
        if name == "implies":
            return "or", ("not", operands[0]), operands[1]
        if name not in _KNOWN:
            raise self.refuse(f'the function "{name}"')
        if len(operands) != (1 if name in FUNCTIONS else 2 if name in OF_TWO else len(operands)):
            raise InputError(f'{self.label} gives "{name}" {len(operands)} operands. Correct it.')
        return name, *operands

    def _call(self, name: str, operands: list[Tree], depth: int) -> Tree:
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getBody() is None or self._bodies.get(name, ()) is None:
            raise self.refuse(f'the function "{name}" without a definition that ends')
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(f'{self.label} gives "{name}" {len(operands)} operands. Correct it.')
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self._checked(self._tree(function.getBody(), depth + 1))
        return self._checked(
            substituted(self._bodies[name], dict(zip(names, operands, strict=True)))
        )

    def _checked(self, tree: Tree) -> Tree:
        """A function's body or call, unless it is too deep or all of them together too large."""
        depth, size = extent(tree)
        self._written_out += size
        if depth > DEEPEST:
            raise self.too_deep()
        if self._written_out > MOST_WRITTEN_OUT:
            raise InputError(
                f"{self.label} has functions whose calls, written out, have over "
                f"{MOST_WRITTEN_OUT:,} parts. Give what is used twice an assignment rule."
            )
        return tree
