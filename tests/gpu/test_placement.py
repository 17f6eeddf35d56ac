"""The path that a job takes to a GPU, with the CPU for a card and a stand-in for its driver."""

import ctypes
import json
import subprocess
import threading

import jax
import numpy as np
import pytest
from gpu.rigs import HERE, assert_same_answers, small_study
from typer.testing import CliRunner

import batchfit as bf
from batchfit import device, keys, limits
from batchfit.chain.chain import Interval
from batchfit.cli.app import app
from batchfit.cuda import backend, driver, emit, loaders, nvrtc
from batchfit.ensemble import devices, placement, pool, runner, snapshots, workers
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.errors import UnavailableError
from batchfit.linalg import recurrences
from batchfit.linalg.term import AT_LOWER, FIXED, FREE, SINGLE
from batchfit.search.starts import starts_job
from batchfit.solvers import gauss_newton
from batchfit.solvers.correcting import Correcting
from batchfit.solvers.status import RUNNING
from batchfit.tasks import doctor
from experiments.headlines import sir
from experiments.survival import study

gpu = pytest.mark.gpu
DECAY = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
T = np.linspace(0, 2, 9)
DATA = bf.Data(T, {"x": np.exp(-T / 2)})


@pytest.fixture(scope="module")
def expected():
    return small_study(device="cpu")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    path = tmp_path_factory.mktemp("driver") / "libcuda.so"
    words = ["c++", "-std=c++17", "-shared", "-fPIC", HERE / "stand_in.cc", "-ldl", "-o", path]
    subprocess.run(words, check=True)
    return path


@pytest.fixture
def card(built, monkeypatch):
    """Gives the driver's variables by name."""

    def host_build(target, text):
        assert target == "sm_89"
        return nvrtc.Compiled("", bytes(loaders.host_build(emit.Source(text, (), ()))) + b"\0", {})

    def variable(name):
        return ctypes.c_int.in_dll(ctypes.CDLL(str(built)), name)

    for name in ("load_status", "most_members", "launches"):
        variable(name).value = 0
    variable("version").value, variable("failing_launch").value = 13000, -1
    monkeypatch.setattr(device, "gpus", device.cpus)
    monkeypatch.setattr(driver, "LIBRARY", str(built))
    monkeypatch.setattr(nvrtc, "version", lambda: (13, 0))
    monkeypatch.setattr(nvrtc, "OPTIONS", ("a stand-in", str(built)))  # no real cubin's name
    monkeypatch.setattr(nvrtc, "compile_for", host_build)
    monkeypatch.setattr(loaders, "_registered", set())
    return variable


def test_a_job_runs_on_the_card_in_as_many_lanes_as_it_needs(card, expected):
    result = small_study(device="gpu")
    assert (result.device, result.provenance["path"]["backend"]) == ("gpu", "cuda")
    assert card("most_members").value == 128  # for 90 problems
    assert_same_answers(result, expected)
    assert expected.device == "cpu"


def test_auto_keeps_a_small_job_on_the_cpu(card):
    assert small_study().device == "cpu"
    assert card("launches").value == 0


@gpu
def test_auto_sends_a_large_job_to_the_card(card, monkeypatch):
    monkeypatch.setattr(placement, "MANY_PROBLEMS", 1)
    monkeypatch.setattr(placement, "MANY_OPERATIONS", 1)
    assert [small_study(device=name).device for name in ("auto", "cpu")] == ["gpu", "cpu"]


def test_auto_weighs_what_a_simulation_takes(monkeypatch):
    """A fit by single shooting has hardly any factor."""
    monkeypatch.setattr(device, "gpus", device.cpus)
    monkeypatch.setattr(limits, "cores", lambda: limits.Limit(16, "a workstation"))
    pools = []

    def note(self, own, *rest):
        pools.append(own)
        raise KeyboardInterrupt

    monkeypatch.setattr(runner.Runner, "run", note)
    with pytest.raises(KeyboardInterrupt):
        bf.fit(sir.model, bf.simulate(sir.model, np.arange(1.0, 21)))
    assert [placement._worth_it(pools[0], 32 * count) for count in (100, 50_000)] == [False, True]


def test_the_compiler_is_one_that_the_driver_runs(card, tmp_path, monkeypatch):
    for name in ("cu13/lib/libnvrtc.so.13", "cuda_nvrtc/lib/libnvrtc.so.12"):
        (path := tmp_path / "nvidia" / name).parent.mkdir(parents=True)
        path.touch()
    monkeypatch.syspath_prepend(tmp_path)
    for major in (12, 13):
        card("version").value = 1000 * major + 40
        assert nvrtc._candidates()[0].endswith(f"libnvrtc.so.{major}")


@gpu
def test_the_kernels_of_a_correcting_solver_are_checked(card, monkeypatch):
    header, (name, old, new, _) = emit.header, FAULTS["damping"]
    monkeypatch.setattr(emit, "header", lambda n: header(n).replace(old, new, int(n == name)))
    problem = bf.Weak4DVar().discretise(DECAY, [[DATA]])
    own = Pool(starts_job(problem, Correcting(bf.GaussNewton()), 4, 0))
    with device.wanting("gpu"), pytest.warns(bf.BatchfitWarning, match="check: the step"):
        runner.Runner().run(own, np.arange(4), Run(""))


FAULTS = {
    "gains": ("gains", "* 0x1p-31f", "* 0x1p-30f", "step"),
    "damping": ("front", "(c, c, c) + damping", "(c, c, c) + 2 * damping", "step"),
    "float64": ("gains", "sum -= values[r * kWidth + c]", "sum += values[r * kWidth + c]", "step"),
    "cost": ("evaluate", "node < kNodes;", "node < kNodes - 1;", "cost"),
}


@pytest.mark.parametrize("fault", ["gains", *(pytest.param(f, marks=gpu) for f in [*FAULTS][1:])])
def test_a_faulty_kernel_costs_only_speed(fault, card, expected, monkeypatch):
    name, old, new, what = FAULTS[fault]
    header = emit.header
    assert old in header(name)
    monkeypatch.setattr(emit, "header", lambda n: header(n).replace(old, new, int(n == name)))
    with pytest.warns(bf.BatchfitWarning, match=f"failed its check: the {what}"):
        result = small_study(device="gpu")
    assert result.device == "cpu"
    np.testing.assert_array_equal(result.rows["cost"], expected.rows["cost"])


@gpu
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("missing", r"driver \(no-driver.so\) is not installed"),
        ("old", "driver runs CUDA 12.4, but .* Update the driver"),
        ("load", "error 209 in cuLibraryLoadData"),
        ("first launch", "cuLaunchKernel gave error 701"),
        ("later launch", "cuLaunchKernel gave error 701"),
        ("compiler", "No NVRTC"),
    ],
)
def test_so_does_a_faulty_driver(fault, message, card, expected, monkeypatch):
    def no_compiler():
        raise UnavailableError("No NVRTC")

    if fault == "missing":
        monkeypatch.setattr(driver, "LIBRARY", "no-driver.so")
    if fault == "compiler":
        monkeypatch.setattr(nvrtc, "version", no_compiler)
    card("version").value = 12040 if fault == "old" else 13000
    card("load_status").value = 209 * (fault == "load")
    card("failing_launch").value = {"first launch": 0, "later launch": 30}.get(fault, -1)
    card("launch_status").value = 701
    with pytest.warns(bf.BatchfitWarning, match=f"{message}.*goes on, on the CPU"):
        result = small_study(device="gpu")
    assert_same_answers(result, expected)
    assert result.provenance["path"]["backend"].endswith("native")


@gpu
def test_when_memory_runs_out_the_pool_halves_and_goes_on(card, expected, monkeypatch):
    monkeypatch.setattr(runner, "LONGEST_ENTRY", 1e-4)
    card("failing_launch").value, card("launch_status").value = 40, 2
    with pytest.warns(bf.BatchfitWarning, match="goes on in 64 lanes"):
        result = small_study(device="gpu")
    assert result.provenance["path"]["backend"] == "cuda"
    # Members are independent of their lanes, and of where they were interrupted.
    whole = small_study(device="gpu")
    for name in ("cost", "iterations"):
        np.testing.assert_array_equal(result.rows[name], whole.rows[name])


@gpu
def test_only_the_first_tickets_are_built_while_the_card_waits(card, monkeypatch):
    whole, built, tickets = small_study(device="gpu"), [], Pool.tickets
    serving, serve = [], workers.Workers.serve

    def noted(self, ids, filler):
        built.extend((k, threading.get_ident() in serving) for k in ids[ids >= 0])
        return tickets(self, ids, filler)

    def served(self, worker):
        serving.append(threading.get_ident())
        serve(self, worker)

    monkeypatch.setattr(Pool, "tickets", noted)
    monkeypatch.setattr(workers.Workers, "serve", served)
    monkeypatch.setattr(placement, "WIDEST", 16)
    monkeypatch.setattr(runner, "LONGEST_ENTRY", 1e-4)
    result = small_study(device="gpu")
    assert sorted(k for k, _ in built) == [*range(90)]
    assert [k for k, waited in built if waited] == [*range(45)]
    np.testing.assert_array_equal(result.rows["cost"], whole.rows["cost"])


@gpu
def test_float64_members_take_turns_in_a_smaller_workspace(card, monkeypatch):
    double = bf.GaussNewton(precision="double")
    monkeypatch.setattr(backend, "FEWEST_SLOTS", 1)
    found, wanted = (small_study(device=name, solver=double) for name in ("gpu", "cpu"))
    np.testing.assert_allclose(found.rows["cost"], wanted.rows["cost"], rtol=1e-6)


@gpu
def test_members_that_wait_for_company_in_float64_end_as_without_waiting(card, monkeypatch):
    monkeypatch.setattr(placement, "WIDEST", 32)
    monkeypatch.setitem(gauss_newton.LEAST_DAMPING, SINGLE, 1e-3)
    monkeypatch.setattr(gauss_newton, "CRAWLS_TO_WIDEN", 1)
    monkeypatch.setattr(runner, "LONGEST_ENTRY", 1e-4)
    results, seen, exits = [], [], devices.OneDevice.exits

    def noted(self, out):
        ids, members = jax.device_get(out.lanes)
        wide = (members.status == RUNNING) & members.solver.widened & (int(out.iterations) > 0)
        seen.extend(zip(ids[wide], members.iterations[wide], strict=True))
        return exits(self, out)

    monkeypatch.setattr(devices.OneDevice, "exits", noted)
    for company in (64, 10):
        monkeypatch.setattr(pool, "COMPANY", company)
        seen.clear()
        results.append(small_study(device="gpu", guesses=100))
        assert seen and (len(set(seen)) < len(seen)) == (company == 10)
    for name in ("cost", "iterations", "status"):
        np.testing.assert_array_equal(*(own.rows[name] for own in results))


@gpu
def test_a_polish_takes_the_program_of_its_search(card, monkeypatch):
    widths, watch = [], runner.Runner._watch
    monkeypatch.setattr(
        runner.Runner,
        "_watch",
        lambda s, w, *rest: widths.append(w.pool.width) or watch(s, w, *rest),
    )
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        parameters={"k": bf.Parameter(1.0)},
        initial={"x": 1},
    )
    assert bf.fit(model, DATA, starts=20, device="gpu").parameters["k"] == pytest.approx(0.5)
    assert len(widths) > 1 and set(widths) == {32}


@gpu
def test_many_rows_leave_the_card_in_pieces(card, monkeypatch):
    whole = small_study(device="gpu")
    monkeypatch.setattr(devices, "WHOLE_BYTES", 0)
    for name, column in small_study(device="gpu").rows.items():
        np.testing.assert_array_equal(column, whole.rows[name])


def test_equal_bounds_fix_a_value_that_another_device_has_rounded(float64):
    values = np.nextafter(0.1, [0, 0.1, 1])
    assert (Interval(0.1, 0.1).side(values) == FIXED).all()
    assert Interval(0.1, 0.2).side(values).tolist() == [AT_LOWER, AT_LOWER, FREE]


@gpu
def test_the_compiled_program_decides_what_fits(card, expected, monkeypatch):
    needs, watch = [], runner.Runner._watch

    def watched(self, workers, *rest):
        needs.append((workers.pool.width, workers.devices.executable.bytes))
        watch(self, workers, *rest)

    monkeypatch.setattr(runner.Runner, "_watch", watched)
    small_study(device="gpu")
    monkeypatch.setattr(placement, "room_for", lambda own: needs[0][1] / 3)
    assert_same_answers(small_study(device="gpu"), expected)
    assert needs[1][0] <= needs[0][0] / 4
    assert needs[1][1] <= needs[0][1] / 3


@gpu
@pytest.mark.parametrize("order", [("cpu", "gpu"), ("gpu", "cpu")])
def test_a_checkpoint_moves_between_devices(order, card, expected, tmp_path, monkeypatch):
    def stop(label, done, total):
        if done:
            raise KeyboardInterrupt

    monkeypatch.setattr(runner, "LONGEST_ENTRY", 1e-4)
    with pytest.raises(KeyboardInterrupt):
        small_study(device=order[0], checkpoint=tmp_path, progress=stop)
    path = study.snapshots(tmp_path)[-1]
    members = snapshots.read_snapshot(path)
    marked = members | {"iterations": members["iterations"] + 500}
    snapshots.write_snapshot(path.with_name("members-0-000009"), marked)
    result = small_study(device=order[1], checkpoint=tmp_path)
    assert result.device == order[1]
    np.testing.assert_array_equal(np.flatnonzero(result.rows["iterations"] > 500), members["id"])
    assert_same_answers(result, expected)


@gpu
def test_what_is_beyond_the_kernels_keeps_the_xla_path(card, expected, monkeypatch):
    monkeypatch.setattr(emit, "MOST_INSTRUCTIONS", 5)
    result = small_study(device="gpu")
    assert (result.device, result.provenance["path"]["backend"]) == ("gpu", "xla")
    assert_same_answers(result, expected)


@gpu
def test_the_doctor_tries_the_card(card, monkeypatch):
    assert "sm_89, and a driver for CUDA 13.0" in doctor._gpu_compiler().found
    assert doctor._gpu_fit()[:1] == ("ok",) and card("launches").value
    card("version").value = 12040
    assert "Update the driver" in doctor._gpu_compiler().cure
    monkeypatch.setattr(keys, "_kept", type(keys._kept)())
    assert doctor._gpu_fit().state == "slow"
    monkeypatch.setattr(device, "gpus", tuple)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert "batchfit[cuda12]" in doctor._gpu().cure
    card("version").value = 13000
    assert "batchfit[cuda]" in doctor._gpu().cure


def test_a_back_end_of_another_device_is_refused(card, monkeypatch):
    monkeypatch.setenv("BATCHFIT_BACKEND", "native")
    with pytest.raises(bf.InputError, match='native runs on a CPU, but the device "gpu"'):
        small_study(device="gpu")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
@pytest.mark.parametrize(
    ("verb", "arguments"),
    [(name, [DATA]) for name in ("fit", "denoise", "nudge")]
    + [("fit_many", [[DATA]]), ("simulate", [T])]
    + [(name, []) for name in ("basin", "identify", "observability")],
)
def test_every_verb_takes_a_device(verb, arguments):
    with pytest.raises(bf.InputError, match=r'sees no GPU.*pip install "batchfit\[cuda\]"'):
        getattr(bf, verb)(DECAY, *arguments, device="gpu")
    with pytest.raises(bf.InputError, match="device must be"):
        getattr(bf, verb)(DECAY, *arguments, device="tpu")


def test_a_command_says_where_it_ran():
    words = "simulate lorenz63 --steps 3 --json --device cpu"
    assert json.loads(CliRunner().invoke(app, words.split()).stdout)["device"] == "cpu"
    for words in ("basin lorenz96 --device card", "bench --out x", "bench --target sm_12"):
        assert isinstance(CliRunner().invoke(app, words.split()).exception, bf.InputError)


def test_the_recurrences_at_once_solve_a_tridiagonal_system(float64):
    random = np.random.default_rng(0)
    below = np.append(0, 1e6 * np.exp(1j * random.uniform(0, 6, 250)))
    diagonal = np.abs(below) + np.abs(np.roll(below, -1)) + 1
    matrix = np.diag(diagonal) + np.diag(below[1:], -1) + np.diag(below[1:].conj(), 1)
    rhs = random.normal(size=251) + 0j

    @jax.jit
    def solve(diagonal, below, rhs):
        pivots = recurrences.pivots_at_once(diagonal, abs(below) ** 2)
        links = below / jax.numpy.roll(pivots, 1)
        halfway = recurrences.substituted_at_once(rhs, links, False) / pivots
        return recurrences.substituted_at_once(halfway, jax.numpy.roll(links, -1).conj(), True)

    np.testing.assert_allclose(solve(diagonal, below, rhs), np.linalg.solve(matrix, rhs), rtol=1e-6)
