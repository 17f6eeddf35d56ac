"""libsbml's formulas as trees, with the model's own functions written out."""

import math
from typing import Any

from batchfit.errors import InputError
from batchfit.formats.sbml.trees import (
    COMPARISONS,
    FUNCTIONS,
    LOGIC,
    OF_MANY,
    OF_TWO,
    TIME,
    Tree,
    substituted,
)

DEEPEST = 40  # calls of the model's functions, one within another
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "NAME_AVOGADRO": 6.02214179e23}
_CONSTANTS |= {"CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0}
_RENAMED = {"leq": "le", "geq": "ge", "neq": "ne"}
_KNOWN = {*FUNCTIONS, *OF_TWO, *OF_MANY, *COMPARISONS, *LOGIC, "piecewise", "rate_of"}


class Reader:
    def __init__(self, libsbml: Any, model: Any, label: str) -> None:
        self.model, self.label = model, label
        names = (name for name in dir(libsbml) if name.startswith("AST_"))
        self.kinds = {getattr(libsbml, name): name[4:] for name in names if "TYPECODE" not in name}

    def refuse(self, what: str) -> InputError:
        return InputError(
            f"{self.label} has {what}, which batchfit does not support. Rewrite the model without "
            "it, or write it as a bf.ODE."
        )

    def __call__(self, node: Any, depth: int = 0) -> Tree:
        kind = self.kinds.get(node.getType(), "UNKNOWN")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return float(node.getValue())
        if kind in ("NAME", "NAME_TIME"):
            return node.getName() if kind == "NAME" else TIME
        operands = [self(node.getChild(k), depth) for k in range(node.getNumChildren())]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, depth)
        name = kind.lower().removeprefix("function_").removeprefix("relational_")
        name = _RENAMED.get(name, name.removeprefix("logical_"))
        if name == "minus" and len(operands) == 1:
            return "negative", *operands
        if name == "log":
            return "divide", ("ln", operands[-1]), ("ln", operands[0] if operands[1:] else 10.0)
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
        if function is None or function.getBody() is None or depth > DEEPEST:
            raise self.refuse(f'the function "{name}" without a definition that ends')
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(f'{self.label} gives "{name}" {len(operands)} operands. Correct it.')
        body = self(function.getBody(), depth + 1)
        return substituted(body, dict(zip(names, operands, strict=True)))
