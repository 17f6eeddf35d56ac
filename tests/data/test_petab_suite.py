"""Every SBML case of the PEtab test suite, and the collection's problems."""

import numpy as np
import pandas as pd
import pytest
import yaml

import batchfit as bf
from batchfit.formats.petab.read import PetabProblem
from experiments.petab.problems import REFERENCES, hits, path_of, values

CASES = [f"v1.0.0/{k:04d}" for k in range(1, 21)]
CASES += [f"v2.0.0/{k:04d}" for k in range(1, 33) if k != 19]


def at_nominal(path):
    problem = PetabProblem(path)
    nominal = {name: entry.nominal for name, entry in problem.entries.items()}
    return problem, nominal, bf.log_likelihood(problem.model, problem.data, nominal)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_suite(data_folder, case, tmp_path):
    folder, name = data_folder / "petab-suite" / case, case[-4:]
    solution = yaml.safe_load((folder / f"_{name}_solution.yaml").read_text())
    problem, nominal, found = at_nominal(folder / f"_{name}.yaml")
    assert found == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    bf.write_petab(nominal, problem.path, tmp_path)
    ours, theirs = (
        pd.read_csv(path, sep="\t")
        for path in (tmp_path / "simulations.tsv", folder / "_simulations.tsv")
    )
    assert list(ours["observableId"]) == list(theirs["observableId"])
    np.testing.assert_allclose(ours["simulation"], theirs["simulation"], 0, 1e-3)
    for name, expected in solution.get("log_prior", {}).items():
        assert problem.entries[name].log_prior == pytest.approx(expected, abs=1e-12), name


@pytest.mark.long
@pytest.mark.parametrize("name", REFERENCES)
def test_a_problem_of_the_collection(data_folder, name):
    assert -at_nominal(path_of(name))[2] == pytest.approx(REFERENCES[name], abs=0.01)


@pytest.mark.slow
def test_boehm_is_fitted_from_its_bounds(data_folder):
    result = bf.fit(*bf.read_petab(path_of("Boehm")))
    assert -result.log_likelihood == pytest.approx(REFERENCES["Boehm"], abs=0.01)
    assert result.converged and hits("Boehm", values(result)) >= 4
