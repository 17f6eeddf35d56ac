"""A PEtab problem of our own, with a closed form: in Python, by command, and with faults."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from peers import maximum
from scipy.stats import norm

import batchfit as bf
from batchfit.cli import app

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="3"
  hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="0.5" constant="true"/></listOfParameters>
<listOfReactions><reaction id="decay" reversible="false">
<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><ci>cell</ci><ci>k</ci><ci>A</ci></apply></math></kineticLaw>
</reaction></listOfReactions></model></sbml>
"""
T, FIRST = np.tile([0.5, 1, 2, 3, 5], 2), np.repeat([1.0, 4.0], 5)
Y = np.random.default_rng(0).normal(20 * FIRST * np.exp(-0.6 * T), 0.5).round(3)
FILES = {
    "model.xml": SBML,
    "problem.yaml": "format_version: 1\nparameter_file: parameters.tsv\nproblems:\n"
    "- sbml_files: [model.xml]\n  condition_files: [conditions.tsv]\n"
    "  observable_files: [observables.tsv]\n  measurement_files: [measurements.tsv]\n",
    "conditions.tsv": "conditionId\tA\nc1\t1\nc4\t4\n",
    "observables.tsv": "observableId\tobservableFormula\tnoiseFormula\nsignal\tgain * A\tsigma\n",
    "parameters.tsv": "parameterId\tparameterScale\tlowerBound\tupperBound\tnominalValue\t"
    "estimate\n" + "".join(f"{name}\tlog10\t1e-5\t1e5\t2\t1\n" for name in ("k", "gain", "sigma")),
    "measurements.tsv": "observableId\tsimulationConditionId\ttime\tmeasurement\n"
    + "".join(f"signal\tc{a:g}\t{t}\t{y}\n" for a, t, y in zip(FIRST, T, Y, strict=True)),
}


def log_likelihood(k, gain, sigma):
    return norm.logpdf(Y, gain * FIRST * np.exp(-k * T), sigma).sum()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def batchfit(folder, monkeypatch, capsys):

    def run(line):
        monkeypatch.setattr(sys, "argv", ["batchfit", *line.split()])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_command_fits_it_and_writes_the_tables_back(batchfit, folder):
    code, out, _ = batchfit("fit problem.yaml --json --out fit")
    value, estimates, errors = maximum(log_likelihood, {"k": 0.6, "gain": 20, "sigma": 0.5})
    found = json.loads(out)
    assert code == 0 and found["log_likelihood"] == pytest.approx(value, abs=1e-4)
    assert found["errors"] == pytest.approx(errors, rel=0.02)
    parameters, simulations = (
        pd.read_csv(folder / "fit" / "petab" / f"{name}.tsv", sep="\t")
        for name in ("parameters", "simulations")
    )
    assert list(parameters["nominalValue"]) == pytest.approx([*estimates.values()], rel=1e-3)
    k, gain, _ = parameters["nominalValue"]
    np.testing.assert_allclose(simulations["simulation"], gain * FIRST * np.exp(-k * T), 1e-8)
    assert bf.load("fit").parameters == found["parameters"]


def test_nominal_values_are_used_only_when_asked_for(folder):
    assert bf.read_petab("problem.yaml")[0].unknowns["k"].guess is None
    found = bf.log_likelihood(*bf.read_petab("problem.yaml", guess="nominal"))
    assert found == pytest.approx(log_likelihood(2, 2, 2), rel=1e-9)


def test_an_sbml_file_is_a_model_of_any_command(batchfit):
    code, csv, _ = batchfit("simulate model.xml --set k=0.2 --set A=7 --dt 1 --steps 3")
    t, a = np.loadtxt(csv.splitlines()[1:], delimiter=",").T
    assert code == 0
    np.testing.assert_allclose(a, 7 * np.exp(-0.2 * t), rtol=1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit problem.yaml measurements.tsv", "Data files cannot go with a PEtab problem"),
        ("fit problem.yaml --sd 1", "--sd cannot go with"),
        ("fit problem.yaml --guess best", "nominal"),
        ("fit model.xml", "There are no data"),
        ("fit model.xml measurements.tsv --guess nominal", "--guess is for a PEtab problem"),
        ("simulate problem.yaml", "Only `batchfit fit` takes"),
        ("simulate model.xml --set K=1", 'there is no "K" to set'),
    ],
)
def test_a_wrong_command(batchfit, line, message):
    code, _, error = batchfit(line)
    assert code == 2 and message in error


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("observables.tsv", "gain * A", "__import__('os').getcwd()", "is no formula"),
        ("observables.tsv", "gain * A", "gian * A", '"gian", in the formula of signal'),
        ("measurements.tsv", "c4", "c5", 'row 7: the condition "c5" is not defined'),
        ("measurements.tsv", "\t0.5\t", "\t0,5\t", 'row 2: time is "0,5"'),
        ("conditions.tsv", "\t", ",", "must have tabs"),
        ("parameters.tsv", "log10", "log2", 'row 2: parameterScale is "log2"'),
        ("parameters.tsv", "nominalValue", "Nominal value", "Write it as nominalValue"),
        ("problem.yaml", "model.xml", "other.xml", "there is no file"),
        ("model.xml", "</sbml>", "", "is not valid SBML"),
    ],
)
def test_a_fault_is_named(folder, name, old, new, message):
    (folder / name).write_text(FILES[name].replace(old, new))
    with pytest.raises(bf.InputError, match=message):
        bf.read_petab("problem.yaml")


def test_the_problem_itself_is_never_overwritten(folder):
    with pytest.raises(bf.InputError, match="is part of the problem"):
        bf.write_petab({"k": 1, "gain": 1, "sigma": 1}, "problem.yaml", folder)
    assert (folder / "parameters.tsv").read_text() == FILES["parameters.tsv"]
