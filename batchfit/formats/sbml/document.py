"""An SBML file as equations. A species stands for what SBML means by its symbol: its concentration,
or its amount if it has only substance units."""

import contextlib
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from xml.parsers import expat

from batchfit.errors import InputError, MissingFileError, extra
from batchfit.formats.sbml.mathml import Reader
from batchfit.formats.sbml.trees import DEEPEST, Tree, substituted

HARMLESS_PACKAGES = {"layout", "render", "groups", "l3v2extendedmath"}
# A sum may be written with an element around each term, and libsbml reads it by recursion.
DEEPEST_MATHML, MOST_MATHML, STACK_BYTES = 12_000, 100_000, 2**27


class Trigger(NamedTuple):
    condition: Tree
    changes: dict[str, Tree]
    armed: bool  # it fires at the start if the condition holds there
    from_trigger: bool  # the changes read the values of the moment at which the condition came true


@dataclass
class System:
    label: str
    first: dict[str, Tree] = field(default_factory=dict)  # of all that no rule defines; or NaN
    rules: dict[str, Tree] = field(default_factory=dict)
    rates: dict[str, Tree] = field(default_factory=dict)  # of the states, but for dilution
    homes: dict[str, str] = field(default_factory=dict)  # the compartment of each concentration
    undiluted: set[str] = field(default_factory=set)  # their rates are the whole change
    constraints: list[Tree] = field(default_factory=list)
    unsettled: list[str] = field(default_factory=list)  # what a constraint may determine
    events: list[Trigger] = field(default_factory=list)


def read_system(path: Path) -> System:
    libsbml = extra("libsbml", "Reading SBML", "petab")
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}.")
    _check_nesting(path)
    before = threading.stack_size(STACK_BYTES)
    try:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(_read, libsbml, path).result()
    finally:
        threading.stack_size(before)


def _check_nesting(path: Path) -> None:
    """Refuse XML that would overflow libsbml's stack. What is malformed is left to libsbml."""
    opened: list[bool] = []  # by open element, whether it is in a formula
    count = 0  # the elements of the latest formula

    def enter(name: str, _: object) -> None:
        nonlocal count
        within = bool(opened) and opened[-1]
        opened.append(within or name.rpartition(":")[2] == "math")
        count = count * within + 1
        deepest = DEEPEST_MATHML if within else DEEPEST
        if len(opened) > deepest or count > MOST_MATHML:
            raise InputError(
                f"{path.name}, line {parser.CurrentLineNumber}: elements may be nested {deepest:,} "
                f"deep here, and a formula may have {MOST_MATHML:,}. Move parts of a formula into "
                "assignment rules."
            )

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, lambda name: opened.pop()
    with contextlib.suppress(expat.ExpatError, LookupError), path.open("rb") as file:
        parser.ParseFile(file)


def _read(libsbml: ModuleType, path: Path) -> System:
    document = libsbml.readSBMLFromFile(str(path))
    faults = (document.getError(k) for k in range(document.getNumErrors()))
    if fault := next((own for own in faults if own.isError() or own.isFatal()), None):
        text = " ".join(fault.getShortMessage().split())
        raise InputError(f"{path.name}, line {fault.getLine()}, is not valid SBML: {text}.")
    if document.getModel() is None:
        raise InputError(f"{path.name} holds no model.")
    _flatten(libsbml, document, path)
    return _Builder(Reader(libsbml, document.getModel(), path.name)).build()


def _flatten(libsbml: ModuleType, document: Any, path: Path) -> None:
    refuse = Reader(libsbml, None, path.name).refuse
    plugins = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
    if others := sorted(set(plugins) - HARMLESS_PACKAGES - {"comp"}):
        raise refuse(f'the package "{others[0]}"')
    if "comp" in plugins:
        if document.getPlugin("comp").getNumExternalModelDefinitions():
            raise refuse("a submodel in another file")
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise refuse("submodels that cannot be flattened")


class _Builder:
    def __init__(self, read: Reader) -> None:
        self.read, self.model, self.system = read, read.model, System(read.label)
        self.free: list[str] = []  # what is not declared constant

    def build(self) -> System:
        model, system = self.model, self.system
        if model.getNumConstraints():
            raise self.read.refuse("a constraint on valid states")
        for own in model.getListOfCompartments():
            self._declare(own, own.getSize() if own.isSetSize() else math.nan)
        for own in model.getListOfParameters():
            self._declare(own, own.getValue() if own.isSetValue() else math.nan)
        for own in model.getListOfSpecies():
            self._species(own)
        reacting = self._reactions()
        for own in model.getListOfInitialAssignments():
            if own.isSetMath():
                system.first[own.getSymbol()] = self.read(own.getMath())
        ruled = self._rules()
        system.events = [own for own in map(self._event, model.getListOfEvents()) if own]
        for name in (name for event in system.events for name in event.changes):
            system.rates.setdefault(name, 0.0)
        system.unsettled = [name for name in self.free if name not in reacting | ruled]
        return system

    def _declare(self, element: Any, value: Tree) -> None:
        self.system.first[element.getId()] = value
        self.free += [] if element.getConstant() else [element.getId()]

    def _species(self, own: Any) -> None:
        name, home = own.getId(), self.model.getCompartment(own.getCompartment())
        if home is None:
            raise InputError(f"{self.read.label}: the compartment of {name} does not exist.")
        amounts = own.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
        first: Tree = math.nan
        if own.isSetInitialAmount():
            first = own.getInitialAmount()
            first = first if amounts else ("divide", first, home.getId())
        elif own.isSetInitialConcentration():
            first = own.getInitialConcentration()
            first = ("times", first, home.getId()) if amounts else first
        self._declare(own, first)
        self.system.rates[name] = 0.0
        if not amounts:
            self.system.homes[name] = home.getId()

    def _reactions(self) -> set[str]:
        model, system, flows = self.model, self.system, dict[str, list[Tree]]()
        for reaction in model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise self.read.refuse(f"the fast reaction {name}")
            if law is None or not law.isSetMath():
                raise self.read.refuse(f"the reaction {name} without a kinetic law")
            local = {own.getId(): own.getValue() for own in law.getListOfParameters()}
            system.rules[name] = substituted(self.read(law.getMath()), local)
            sides = reaction.getListOfReactants(), reaction.getListOfProducts()
            for sign, side in zip((-1.0, 1.0), sides, strict=True):
                for own in side:
                    count = self._stoichiometry(own)
                    signed = sign * count if isinstance(count, float) else ("times", sign, count)
                    flows.setdefault(own.getSpecies(), []).append(("times", signed, name))
        for name, terms in [*flows.items()]:
            if (species := model.getSpecies(name)) is None:
                raise InputError(f"{self.read.label}: a reaction names the unknown species {name}.")
            if species.getBoundaryCondition() or species.getConstant():
                del flows[name]
                continue
            factor = species.getConversionFactor() or model.getConversionFactor() or 1.0
            rate: Tree = ("plus", *terms) if factor == 1.0 else ("times", factor, ("plus", *terms))
            system.rates[name] = (
                ("divide", rate, system.homes[name]) if name in system.homes else rate
            )
        return set(flows)

    def _stoichiometry(self, own: Any) -> Tree:
        if own.isSetStoichiometryMath():
            return self.read(own.getStoichiometryMath().getMath())
        count = own.getStoichiometry() / own.getDenominator()
        if not own.isSetId():
            return count
        self._declare(own, count)
        return own.getId()

    def _rules(self) -> set[str]:
        system, ruled = self.system, set()
        for rule in (own for own in self.model.getListOfRules() if own.isSetMath()):
            name, tree = rule.getVariable(), self.read(rule.getMath())
            ruled.add(name)
            if rule.isAlgebraic():
                system.constraints.append(tree)
            elif rule.isRate():
                system.rates[name] = tree
                system.undiluted.add(name)
            else:
                system.rules[name] = tree
                system.first.pop(name, None)
                system.rates.pop(name, None)
        return ruled

    def _event(self, event: Any) -> Trigger | None:
        trigger, name = event.getTrigger(), event.getId() or "an event"
        if event.isSetDelay() and event.getDelay().isSetMath():
            raise self.read.refuse(f"a delay in {name}")
        if event.isSetPriority() and self.model.getNumEvents() > 1:
            raise self.read.refuse(f"a priority in {name}")
        assignments = (own for own in event.getListOfEventAssignments() if own.isSetMath())
        changes = {own.getVariable(): self.read(own.getMath()) for own in assignments}
        if trigger is None or not trigger.isSetMath() or not changes:
            return None
        armed, condition = not trigger.getInitialValue(), self.read(trigger.getMath())
        return Trigger(condition, changes, armed, event.getUseValuesFromTriggerTime())
