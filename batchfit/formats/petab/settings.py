"""What differs between experiments, as constants of each. One model then serves them all."""

from collections.abc import Mapping

from batchfit.formats.sbml.trees import Tree

Phase = tuple[str, bool]  # an experiment, and whether it is still settling


class Settings:
    def __init__(self) -> None:
        self.defaults: dict[str, float] = {}
        self.values: dict[Phase, dict[str, float]] = {}

    def choice(self, name: str, trees: Mapping[Phase, Tree]) -> Tree:
        """A tree that is each of `trees` in its phase. It reads a constant `name` for those that
        are numbers, and one that says which it is."""
        distinct = list(dict.fromkeys(trees.values()))
        if len(distinct) == 1:
            return distinct[0]
        formulas = [tree for tree in distinct if not isinstance(tree, float)]
        numbers = {phase: tree for phase, tree in trees.items() if isinstance(tree, float)}
        last = self._constant(name, numbers) if numbers else formulas.pop()
        if not formulas:
            return last
        codes = {at: formulas.index(own) + 1.0 for at, own in trees.items() if own in formulas}
        code = self._constant(f"source of {name}", dict.fromkeys(trees, 0.0) | codes)
        pieces = ((tree, ("eq", code, k + 1.0)) for k, tree in enumerate(formulas))
        return "piecewise", *(part for piece in pieces for part in piece), last

    def _constant(self, name: str, values: Mapping[Phase, float]) -> str:
        self.defaults[name] = next(iter(values.values()))
        for phase, value in values.items():
            self.values.setdefault(phase, {})[name] = value
        return name

    def of(self, experiment: str) -> tuple[dict[str, float], dict[str, float]]:
        """Its constants, and those that differ while it settles."""
        own, before = (self.values.get((experiment, early), {}) for early in (False, True))
        return own, {k: v for k, v in before.items() if v != own.get(k, self.defaults[k])}
