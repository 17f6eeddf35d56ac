import json

import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf
from batchfit import Parameter

T = np.linspace(0.2, 4, 20)


def transfer(t, x, p):
    first = p["a"] * p["b"] * x[0]
    return jnp.array([-first + p["u"], first - (p["c"] + p["d"]) * x[1]])


def chain(initial=None, **unknown):
    known = {"a": 1.0, "b": 1.0, "c": 0.3, "d": 0.0, "u": 0.0}
    return bf.ODE(
        transfer,
        states=["A", "B"],
        parameters=known
        | {k: v if isinstance(v, Parameter) else Parameter(v) for k, v in unknown.items()},
        initial={"A": 1, "B": 0} if initial is None else initial,
        t0=0,
    )


@pytest.fixture(scope="module")
def tangled():
    model = chain(a=1.0, b=1.0, c=0.2, d=0.2)
    return bf.identify(model, t=T, observe="B", candidates=[["A"], ["A", "B"]])


def test_a_product_is_told_from_a_sum_even_where_the_values_are_equal(tangled):
    assert tangled.nullity == 2 and tangled.certain
    assert sorted(map(sorted, tangled.groups)) == [["a", "b"], ["c", "d"]]
    assert tangled.unidentifiable == {"a", "b", "c", "d"} and tangled.identifiable == {"A", "B"}
    assert "Only the product of a and b is determined; fix one of them." in tangled.summary()
    assert "Only the sum of c and d" in tangled.summary()
    assert {"".join(sorted(labels)) for labels in tangled.fixable} == {"ac", "ad", "bc", "bd"}


def test_candidates_are_ranked_by_what_they_leave_open(tangled):
    assert [(c.observed, c.nullity) for c in tangled.candidates] == [(("A", "B"), 2), (("A",), 3)]
    assert "B" in tangled.candidates[1].unidentifiable


def test_a_result_is_strict_json_and_can_be_saved_and_drawn(tangled, tmp_path):
    figures = json.loads(json.dumps(tangled.to_dict(), allow_nan=False))
    assert figures["errors"]["a"] is None
    loaded = bf.load(tangled.save(tmp_path / "saved"))
    assert loaded.to_dict() == figures and loaded.groups == tangled.groups
    assert loaded.plot().axes[0].get_title() == "Nullity 2"


def test_errors_equal_the_closed_form():
    model = chain(a=1.0, c=0.3).observing({"y": bf.Observation("B", sd=0.01)})
    found = bf.identify(model, t=T)

    def curve(a, c):
        return a / (c - a) * (np.exp(-a * T) - np.exp(-c * T))

    slopes = np.array([curve(1 + 1e-20j, 0.3), curve(1, 0.3 + 1e-20j)]).imag.T * 1e20
    covariance = 0.01**2 * np.linalg.inv(slopes.T @ slopes)
    assert found.nullity == 0 and found.unidentifiable == set()
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-6)
    assert found.correlation("a", "c") == pytest.approx(
        covariance[0, 1] / np.prod(np.diag(covariance)) ** 0.5
    )


@pytest.mark.parametrize(("amount", "time"), [(1e-12, 1e7), (1e15, 1e-6)])
def test_units_change_no_answer(tangled, amount, time):
    model = chain({"A": amount, "B": 0}, a=1e9 / time, b=1e-9, c=0.2 / time, d=0.2 / time)
    found = bf.identify(model, t=T * time, observe="B", candidates=[["A"], ["A", "B"]])
    assert sorted(map(sorted, found.groups)) == sorted(map(sorted, tangled.groups))
    np.testing.assert_allclose(found.singular_values, tangled.singular_values, 1e-2, 1e-13)


def test_an_undeclared_start_is_unknown_and_a_declared_one_is_not():
    found = bf.identify(chain({"A": 1}, a=1.0, c=0.3), t=T, observe="A")
    assert found.unidentifiable == {"B", "c"} and found.nullity == 2
    assert "give B(0) in `initial`" in found.summary()


def test_too_few_measurements_are_named():
    found = bf.identify(chain(a=1.0, c=0.3), t=[1.0], observe="B")
    assert found.nullity == 1 and "too few measurements: 1 for 2" in found.summary()


def test_a_special_guess_does_not_hide_what_is_determined():
    model = chain({"A": Parameter(1.0), "B": 0}, a=0.3, c=0.3)  # a and c can swap
    found = bf.identify(model, t=T, observe="B")
    assert found.nullity == 0 and "The guesses are special" in found.summary()


def test_experiments_combine_and_keep_their_own_constants():
    model = chain(a=1.0, c=Parameter(0.3, shared=False))
    runs = [
        bf.Data(T, {"B": T}, name="full"),
        bf.Data(T, {"A": T}, name="blind", constants={"b": 2}, initial={"A": 3}),
    ]
    found = bf.identify(model, t=runs)
    assert found.fixable == [("c in blind",)]
    assert np.isfinite(found.errors["c in full"]) and np.isnan(found.errors["c in blind"])


def test_an_input_reveals_a_gain_only_if_it_is_used():
    model = bf.Map(
        lambda t, x, p: p["decay"] * x + p["gain"] * p["u"],
        states=["x"],
        parameters={"decay": Parameter(0.9), "gain": Parameter(2.0)},
        inputs=["u"],
        dt=0.5,
    )
    t = np.array([0, 0.5, 2, 2.5, 6])
    assert bf.identify(model, t=bf.Data(t, {"x": t, "u": 0 * t})).unidentifiable == {"gain"}
    assert bf.identify(model, t=bf.Data(t, {"x": t, "u": t})).nullity == 0


def test_a_long_chaotic_record_keeps_the_published_groups():
    def field(t, x, p):
        return jnp.array(
            [
                p["p1"] * x[1] + p["p2"] * x[2],
                p["p3"] * x[0] + p["p4"] * x[1],
                p["p5"] + p["p6"] * x[2] + p["p7"] * x[0] * x[2],
            ]
        )

    values = enumerate([-1, -1, 1, 0.1, 0.1, -14, 1], start=1)
    parameters = {f"p{k}": Parameter(value) for k, value in values}
    model = bf.ODE(field, states=["x1", "x2", "x3"], parameters=parameters)
    found = bf.identify(model, t=np.arange(0, 700, 5.0), observe="x2", pivots=["p5", "p7"])
    assert found.certain and found.identifiable == {"x2", "p4", "p6"}
    assert found.groups == [{"x3", "p2", "p5"}, {"x1", "p1", "p2", "p3", "p7"}]
    assert found.relations[1].law == "scaling"


def test_stiff_kinetics():
    def robertson(t, x, p):
        a, b, c = p["k"][0] * x[0], p["k"][1] * p["f"] * x[1] ** 2, p["k"][2] * x[1] * x[2]
        return jnp.array([c - a, a - b - c, b])

    parameters = {"k": Parameter([0.04, 3e7, 1e4]), "f": Parameter(1.0)}
    initial = {"A": 1, "B": 0, "C": 0}
    model = bf.ODE(robertson, states=[*"ABC"], parameters=parameters, initial=initial, t0=0)
    found = bf.identify(model, t=np.logspace(-4, 8, 30), observe=["A", "B"])
    assert found.certain and found.groups == [{"k", "f"}]
    assert "Only the product of k[1] and f" in found.summary()


@pytest.mark.parametrize(("start", "cause"), [(1, "fixed point"), (-1, "diverges .* t = 0.693")])
def test_a_useless_trajectory_is_named(start, cause):
    model = bf.ODE(
        lambda t, x, p: p["r"] * x * (1 - x),
        states=["x"],
        parameters={"r": Parameter(1.0)},
        initial={"x": start},
    )
    with pytest.raises(bf.InputError, match=cause):
        bf.identify(model, t=[0, 1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either the result of a fit or the times"),
        ({"t": 5}, "finite times"),
        ({"t": [0, np.nan]}, "finite times"),
        ({"t": [-1, 1]}, "t0"),
        ({"t": T, "observe": "Z"}, '"Z".*Choose from: A, B'),
        ({"t": T, "fix": "z"}, "not a parameter"),
        ({"t": T, "candidates": [["Z"]]}, '"Z"'),
        ({"t": T, "profile": True}, "needs data"),
        ({"t": T, "noise": 0}, "noise"),
        ({"t": T, "observe": "B", "pivots": ["a"]}, "pivots must be 0"),
        ({"result": T}, "what `fit` returns"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.identify(chain(a=1.0, c=0.3), **options)
