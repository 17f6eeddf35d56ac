"""A repeated fit traces no pool, and still sees every edit of the model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf
from batchfit import compiling
from batchfit.keys import Key
from batchfit.models.functions import model_key

T = np.arange(8.0)
EDITS = {"factor": 1.0, "table": np.ones(2), "slope": 1.0, "late": 0.0, "gain": 1.0, "first": 3.0}


@jax.custom_jvp
def same(x):
    return x


same.defjvp(lambda x, dx: (x[0], EDITS["slope"] * dx[0]))


def model(**options):
    def f(t, x, p):
        rate = EDITS["factor"] * jnp.sum(EDITS["table"] * p["a"]) / 2
        return rate * same(x) + jnp.where(x > 1e9, EDITS["late"], 0.0)

    return bf.Map(
        f,
        states=["x"],
        parameters={"a": bf.Parameter(0.5, lower=0, upper=2)},
        observe={"y": lambda t, x, p: EDITS["gain"] * x[0]},
        initial={"x": lambda p: EDITS["first"]},
        **options,
    )


def data(a):
    return bf.Data(T, {"y": 3 * a**T + 1e-6 * np.cos(7 * T)})


@pytest.fixture
def traced(monkeypatch):
    """The names of the functions that are lowered, but for the user's own."""
    names, lower = [], compiling._lower
    monkeypatch.setattr(
        compiling,
        "_lower",
        lambda f, *rest: names.append(getattr(f, "__name__", "")) or lower(f, *rest),
    )
    return names


def test_new_data_need_no_tracing_and_an_edited_global_is_seen(traced, monkeypatch):
    bf.fit(model(), data(0.7), starts=2)
    assert {"program", "linearised"} <= {*traced}
    traced.clear()
    assert bf.fit(model(), data(0.8), starts=3, seed=1).parameters["a"] == pytest.approx(0.8)
    assert not {"program", "linearised"} & {*traced}
    monkeypatch.setitem(EDITS, "factor", 2.0)
    assert bf.fit(model(), data(0.8), starts=2).parameters["a"] == pytest.approx(0.4)


@pytest.mark.parametrize("name", EDITS)
def test_every_edit_gives_another_key(name, monkeypatch):
    before = model_key(model())
    assert before.parts == model_key(model()).parts and before.holds()
    monkeypatch.setitem(EDITS, name, EDITS[name] + 1e-13)
    assert before.parts != model_key(model()).parts
    assert not before.holds()


def test_every_declaration_and_option_gives_another_key():
    def key(model, **options):
        return bf.Strong4DVar(**options).discretise(model, [[data(0.7)]]).key.parts

    believed = model().with_parameters({"a": bf.Parameter(0.5, prior=(0.5, 1), lower=0, upper=2)})
    keys = [key(model()), key(model(bounds={"x": (0, 9)})), key(model(bounds={"x": (0, 8)}))]
    keys += [key(believed), key(model(), loss="huber"), key(model(), loss="cauchy")]
    assert len(set(keys)) == len(keys)
    assert key(model()) == keys[0]


def test_what_cannot_be_known_by_its_trace_is_not_kept():
    class Own(bf.Map):
        pass

    def calling(t, x, p):
        return jax.pure_callback(np.sin, x, x)

    for unknown in (Own(lambda t, x, p: x, states=["x"]), bf.Map(calling, states=["x"])):
        assert model_key(unknown).and_also("program").parts is None
    stale = Key(("stale",), lambda: False)
    assert (stale.recall(lambda: 1), stale.recall(lambda: 2)) == (1, 2)
