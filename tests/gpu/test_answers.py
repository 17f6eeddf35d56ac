"""Whole jobs through the host build of the kernels. A retreat would warn, and so fail."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from gpu.rigs import HERE, small_study
from objectives import test_delay_fits as delays
from tasks import test_real_data as real
from tasks import test_single_shooting as single

import batchfit as bf
from experiments.benchmarks.cuda_host import compare
from experiments.gpu_check import problems
from experiments.real_data.cases import REFERENCES
from experiments.survival import study

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def on_the_host(monkeypatch):
    monkeypatch.setenv("BATCHFIT_BACKEND", "cuda-host")


def on_both(monkeypatch, verb):
    found = verb()
    assert found.provenance["path"]["backend"] == "cuda-host"
    monkeypatch.setenv("BATCHFIT_BACKEND", "native")
    return found, verb()


@pytest.mark.long
def test_a_thousand_problems_end_as_on_the_cpu():
    figures = compare(steps=150)
    assert figures["problems"] == 1000
    assert 0.3 < figures["both succeed"] / 1000 < 0.99
    assert figures["largest difference in points"] <= 2
    assert figures["share of equal costs"] > 0.99


@pytest.mark.parametrize("name", REFERENCES)
def test_the_real_data_give_their_references(name, data_folder):
    real.test_the_fit_is_the_reference(name, data_folder)


def test_a_sweep_by_lbfgs_ends_as_on_the_cpu(monkeypatch):
    options = {"solver": bf.LBFGS(), "sweep": {"noise": [0.1, 0.2], "steps": [95, 100]}}
    found, expected = on_both(monkeypatch, lambda: small_study(guesses=2, **options))
    assert found.provenance["path"]["off_tape"] == {}
    assert np.mean(np.isclose(found.rows["cost"], expected.rows["cost"], rtol=0.01)) > 0.8


def test_a_stack_has_the_same_maps(monkeypatch):
    found, expected = on_both(monkeypatch, lambda: bf.fit_many(problems.sir(), problems.stack(9)))
    assert found.provenance["path"]["off_tape"] == {} and not found.maps["alone"].any()
    np.testing.assert_allclose(found.errors["beta"], expected.errors["beta"], rtol=1e-4)


def test_stiff_rates_are_found_from_wide_bounds():
    stiff = single.stiff_fit()
    assert stiff[2].provenance["path"]["backend"] == "cuda-host"
    single.test_stiff_rates_are_found_over_fourteen_decades(stiff)


@pytest.mark.long
def test_a_delay_fit_is_least_squares():
    delays.test_default_fit_is_least_squares_at_irregular_times_in_two_experiments()


@pytest.mark.long
def test_a_splice_finds_the_same(monkeypatch):
    options = {"observe": ["1"], "trajectories": 3, "steps": 300, "horizon": 5, "guesses": 2}
    found, expected = on_both(
        monkeypatch, lambda: bf.basin(bf.models.lorenz96(5), search=bf.Splice(), **options)
    )
    assert found.rows["rounds"].any() and (found.rows["state_error"] < 0.02).all()
    np.testing.assert_allclose(found.rows["cost"], expected.rows["cost"], rtol=1e-3)


def test_a_block_for_each_member_denoises_the_same(monkeypatch):
    model = bf.models.lorenz96(12, forcing=8.0)
    data = bf.simulate(model, 0.05 * np.arange(70), noise=0.5)
    objective = bf.RKConsistency(weight=100, scheme="heun", substeps=1)
    found, expected = on_both(monkeypatch, lambda: bf.denoise(model, data, objective=objective))
    assert found.backend == "cuda-host"
    np.testing.assert_allclose(found.states, expected.states, atol=2e-3)


@pytest.mark.long
def test_a_killed_study_resumes_bit_for_bit(tmp_path):
    """The child's study is too long to end, however fast the machine."""
    options = {"checkpoint": str(tmp_path), "checkpoint_every": 0.02}
    code = f"from gpu.rigs import small_study; small_study(guesses=300_000, **{options!r})"
    paths = f"import sys; sys.path[:0] = {[str(HERE.parent), str(HERE.parents[1])]!r}"
    with subprocess.Popen([sys.executable, "-c", f"{paths}; {code}"]) as child:
        study.wait_until(lambda: len(study.saved_ids(tmp_path)), child)
        study.wait_until(lambda: study.snapshots(tmp_path), child)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    saved = study.saved_ids(tmp_path)
    guesses = int(saved.max()) // 3 + 500
    resumed, whole = small_study(guesses=guesses, **options), small_study(guesses=guesses)
    assert resumed.resumed == len(saved) < whole.problems
    for name, column in whole.rows.items():
        np.testing.assert_array_equal(resumed.rows[name], column, err_msg=name)
