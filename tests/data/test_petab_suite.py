"""Every SBML case of the PEtab test suite, and the collection's problems at their nominal values."""

import numpy as np
import pandas as pd
import pytest
import yaml

import batchfit as bf
from batchfit.formats.petab.read import PetabProblem

CASES = [f"v1.0.0/{k:04d}" for k in range(1, 21)]
CASES += [f"v2.0.0/{k:04d}" for k in range(1, 33) if k != 19]
# Minus the log-likelihood, by AMICI 1.0.1 or, for the last two, by the collection's own tables.
REFERENCES = {"Bruno": -46.688, "Boehm": 138.222, "Crauste": 190.965, "Sneyd": -319.792}
REFERENCES |= {"Elowitz": -63.203, "Fujita": -53.084, "Zheng": -278.334, "Fiedler": -58.584}
REFERENCES |= {"Brannmark": 141.889, "Borghans": -83.324, "Bachmann": -418.406}
REFERENCES |= {"Beer": -58622.915, "Blasi": -642.83, "Liu": 723.36}


def at_nominal(path):
    problem = PetabProblem(path)
    values = {name: entry.nominal for name, entry in problem.entries.items()}
    return problem, values, bf.log_likelihood(problem.model, problem.data, values)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_suite(data_folder, case, tmp_path):
    folder, name = data_folder / "petab-suite" / case, case[-4:]
    solution = yaml.safe_load((folder / f"_{name}_solution.yaml").read_text())
    problem, values, found = at_nominal(folder / f"_{name}.yaml")
    assert found == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    bf.write_petab(values, problem.path, tmp_path)
    ours, theirs = (
        pd.read_csv(path, sep="\t")
        for path in (tmp_path / "simulations.tsv", folder / "_simulations.tsv")
    )
    assert list(ours["observableId"]) == list(theirs["observableId"])
    np.testing.assert_allclose(ours["simulation"], theirs["simulation"], 0, 1e-3)
    for name, expected in solution.get("log_prior", {}).items():
        assert problem.entries[name].log_prior == pytest.approx(expected, abs=1e-12), name


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_a_problem_of_the_collection(data_folder, name):
    (path,) = (data_folder / "petab").glob(f"{name}_*/*.yaml")
    assert -at_nominal(path)[2] == pytest.approx(REFERENCES[name], abs=0.01)
