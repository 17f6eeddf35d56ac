"""Models that differ in one edit never share a key, or a program."""

import json
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf
from batchfit.compiling import evaluate
from batchfit.models.functions import model_key
from batchfit.tasks.running import open_runner

PARAMETERS = {"a": 2.0, "b": 0.5, "c": bf.Parameter(1.5), "late": 1.0, "later": 2.0}
TABLES = np.arange(40.0), np.arange(40.0) + 1e-9 * (np.arange(40) == 20)


def with_rule(rule):
    """A product whose derivative by its first factor is `rule`'s."""
    product = jax.custom_jvp(lambda u, v: u * v)
    product.defjvp(lambda x, dx: (x[0] * x[1], rule(*x, *dx)))
    return product


def with_reverse_rule(rule):
    product = jax.custom_vjp(lambda u, v: u * v)
    product.defvjp(lambda u, v: (u * v, (u, v)), lambda kept, g: (rule(*kept, g), g))
    return product


OPERATIONS = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    lambda u, v: jax.lax.stop_gradient(u) * v,
    lambda u, v: u * jax.lax.stop_gradient(v),
    lambda u, v: jnp.where(u > 1e9, v, u),
    lambda u, v: jnp.where(u > 1e8, v, u),
    *(lambda u, v, own=own: u * jnp.sum(own * v) for own in TABLES),
    *(lambda u, v, own=own: u * jax.jit(lambda v: jnp.sum(own * v))(v) for own in TABLES),
    with_rule(lambda u, v, du, dv: u * dv),
    with_rule(lambda u, v, du, dv: du * v),
]
# By kind of model, each of its functions and what that may read besides the parameters.
STATE = ["t", "x0", "x1"]
SHARED = {"measurement": STATE, "other measurement": STATE, "sd": ["x0"], "initial": []}
ROLES = {
    "ODE": SHARED | {"f": [*STATE, "u", "w"], "action": STATE, "when": STATE, "timed": STATE},
    "Map": SHARED | {"f": STATE},
    "DDE": {"f": [*STATE, "past0", "past1"], "history": ["t"], "measurement": STATE},
    "PDE": {"f": ["t", "x0"], "linear": ["x0"], "multiplier": ["x0"]},
    "walls": {"f": ["t", "x0"], "left": ["t"], "right": ["t"]},
}


def formula(choices):
    """It has two names, an operation and a factor."""
    first, second, operation, factor = choices

    def value(p, t=None, x=(None, None), past=(None, None)):
        known = p | {"t": t, "x0": x[0], "x1": x[1], "past0": past[0], "past1": past[1]}
        return factor * OPERATIONS[operation](1.0 * known[first], 1.0 * known[second])

    return value


def build(kind, choices):
    g = {role: formula(own) for role, own in choices.items()}
    both = np.ones(2)
    if kind in ("PDE", "walls"):
        f = lambda t, u, grid, p: u * g["f"](p, t, (u[1], None))  # noqa: E731
        if kind == "walls":
            ends = [("dirichlet", lambda t, p, h=g[side]: h(p, t)) for side in ("left", "right")]
            return bf.PDE(f, points=16, parameters=PARAMETERS, boundary=ends)
        symbols = {
            role: lambda k, p, h=g[role]: k * h(p, x=(k[1], None))
            for role in ("linear", "multiplier")
        }
        return bf.PDE(f, points=8, parameters=PARAMETERS, **symbols)
    options = {"states": ["x", "y"], "parameters": PARAMETERS}
    options["observe"] = {"m": lambda t, x, p: g["measurement"](p, t, x)}
    if kind == "DDE":
        f = lambda t, x, past, p: both * g["f"](p, t, x, past[:, 0])  # noqa: E731
        history = lambda t, p: both * g["history"](p, t)  # noqa: E731
        return bf.DDE(f, delays=["late", "later"], history=history, **options)
    options["observe"]["n"] = bf.Observation(
        lambda t, x, p: g["other measurement"](p, t, x), sd=lambda m, p: g["sd"](p, x=(m, None))
    )
    options["initial"] = {"x": g["initial"]}
    if kind == "Map":
        return bf.Map(lambda t, x, p: both * g["f"](p, t, x), **options)
    events = [
        bf.Event(
            lambda t, x, p: both * g["action"](p, t, x), when=lambda t, x, p: g["when"](p, t, x)
        ),
        bf.Event(lambda t, x, p: both * g["timed"](p, t, x), at=1),
    ]
    f = lambda t, x, p: both * g["f"](p, t, x)  # noqa: E731
    return bf.ODE(f, inputs=["u", "w"], events=events, **options)


def key(model):
    return model_key(model).and_fields(model).parts


@pytest.mark.parametrize("kind", ROLES)
def test_random_edits_of_any_function_give_other_keys(kind):
    draw = random.Random(kind)
    for role, place in ((role, place) for role in ROLES[kind] for place in range(3)):
        # The other functions stay plain, which spares their derivatives.
        choices = {
            own: [*draw.sample([*names, "a", "b", "c"], 2), draw.randrange(3), 1.5]
            for own, names in ROLES[kind].items()
        }
        own, names = choices[role], [*ROLES[kind][role], "a", "b", "c"]
        if place == 2 and draw.random() < 0.5:
            own[:2] = draw.sample("abc", 2)  # which have derivatives
            own[2], edit = draw.sample(range(len(OPERATIONS)), 2)
        elif place == 2:
            place, edit = 3, 1.5 + 1e-15
        else:
            edit = draw.choice([name for name in names if name not in own[:2]])
        before = key(build(kind, choices))
        own[place] = edit
        assert before is not None and before != key(build(kind, choices)), (role, own)


def test_operations_that_differ_only_in_a_derivative_or_a_digit_give_other_keys():
    reverse = [
        with_reverse_rule(lambda u, v, g: g * v),
        with_reverse_rule(lambda u, v, g: g * u * v * v),
    ]

    def model(operation):
        return bf.Map(
            lambda t, x, p: x * operation(p["a"], p["c"]), states=["x"], parameters=PARAMETERS
        )

    keys = [key(model(operation)) for operation in OPERATIONS + reverse]
    assert len(set(keys)) == len(keys)
    assert key(model(OPERATIONS[-1])) == keys[len(OPERATIONS) - 1]


def test_an_edit_that_shows_only_on_a_finer_grid_gives_its_programs_another_key():
    from batchfit.links.waves.first_state import FirstState

    def on_finer_grid(cut):
        model = bf.PDE(lambda t, u, grid, p: u, points=8, linear=lambda k, p: -(k**2) * (k < cut))
        layout = (
            bf.Weak4DVar()
            .discretise(model, [[bf.Data([0, 1], np.eye(2, 8)).named(model.states)]])
            .layout
        )
        return layout.functions.parts, FirstState(
            layout, (32,), 4, False, False, False, None
        ).functions.parts

    (coarse, fine), (same, other) = on_finer_grid(10), on_finer_grid(12)
    assert coarse == same and fine != other


def test_programs_that_read_different_arguments_are_not_confused():
    arguments = np.float64(2), np.float64(3)
    assert [evaluate(lambda *a, k=k: 2 * a[k], *arguments) for k in (0, 1)] == [4, 6]


def test_a_checkpoint_whose_probes_were_confused_by_the_release_is_still_known(tmp_path):
    def reopen(second):
        observe = {"y": lambda t, x, p: x[0] / p["a"], "z": lambda t, x, p: x[0] / p[second]}
        model = bf.ODE(lambda t, x, p: -x, states=["x"], parameters=PARAMETERS, observe=observe)
        with open_runner("fit", model, [bf.Data([0, 1], {"y": [1, 2]})], {}, tmp_path):
            pass

    reopen("b")
    header = json.loads((path := tmp_path / "checkpoint.json").read_text())
    study = header["study"]
    study["versions"]["batchfit"] = "0.1.0"
    study["functions"]["measurement of z"]["values"] = study["functions"]["measurement of y"][
        "values"
    ]
    path.write_text(json.dumps(header))
    reopen("b")
    with pytest.raises(bf.InputError, match="measurement of z changed"):
        reopen("c")
