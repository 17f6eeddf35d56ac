"""Cases of the SBML Test Suite: each is simulated right, or refused by name."""

import math

import numpy as np
import pandas as pd
import pytest

import batchfit as bf
from batchfit.formats.sbml.document import read_system


def outcome(path):
    """The word right or wrong, or why it is refused."""
    case = path.name.partition("-")[0]
    text = path.with_name(f"{case}-settings.txt").read_text()
    lines = (line.partition(":") for line in text.splitlines())
    settings = {key: value.strip() for key, _, value in lines}
    names, amounts, concentrations = (
        [name.strip() for name in settings.get(key, "").split(",") if name.strip()]
        for key in ("variables", "amount", "concentration")
    )
    try:
        system, formulas = read_system(path), {name: name for name in names}
        for name in set(amounts) & system.homes.keys():
            formulas[name] = f"{name} * {system.homes[name]}"
        for name in set(concentrations) - system.homes.keys():
            formulas[name] = f"{name} / {compartment_of(path, name)}"
        expected = pd.read_csv(path.with_name(f"{case}-results.csv")).to_numpy(float)
        run = bf.simulate(bf.read_sbml(path, observe=formulas), expected[:, 0])
    except bf.InputError as error:
        return str(error)
    found = np.column_stack([run[name] for name in names])
    tolerances = (float(settings[key]) for key in ("relative", "absolute"))
    return "right" if np.allclose(found, expected[:, 1:], *tolerances, equal_nan=True) else "wrong"


def compartment_of(path, species):
    import libsbml

    document = libsbml.readSBML(str(path))
    return document.getModel().getSpecies(species).getCompartment()


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_each_case_is_right_or_refused(data_folder, part):
    paths = sorted((data_folder / "sbml-suite").glob("*.xml"))[part::4]
    found = {path.name: outcome(path) for path in paths}
    assert [name for name, own in found.items() if own == "wrong"] == []
    assert sum(own == "right" for own in found.values()) >= math.ceil(0.7 * len(paths))
