"""SBML and PEtab of our own: events that coincide, exact arithmetic, failures and limits."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import batchfit as bf
from batchfit.compiling import evaluate
from batchfit.errors import extra

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def mathml(formula):
    if formula.startswith("<"):
        return MATH.format(formula)
    libsbml = extra("libsbml", "These tests", "petab")
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("\n")[2]


def event(trigger, target, value, early=True, initial=True):
    early, initial = str(early).lower(), str(initial).lower()
    return (
        f'<event useValuesFromTriggerTime="{early}"><trigger initialValue="{initial}" '
        f'persistent="true">{mathml(trigger)}</trigger><listOfEventAssignments>'
        f'<eventAssignment variable="{target}">{mathml(value)}</eventAssignment>'
        "</listOfEventAssignments></event>"
    )


@pytest.fixture
def sbml(tmp_path):
    def written(values, rates=(), rules=(), events=(), functions=()):
        lists = {
            "FunctionDefinitions": [
                f'<functionDefinition id="{n}">{mathml(f)}</functionDefinition>'
                for n, f in dict(functions).items()
            ],
            "Parameters": [
                f'<parameter id="{n}" value="{v}" constant="false"/>' for n, v in values.items()
            ],
            "Rules": [
                f'<{kind}Rule variable="{n}">{mathml(f)}</{kind}Rule>'
                for kind, own in (("rate", rates), ("assignment", rules))
                for n, f in dict(own).items()
            ],
            "Events": events,
        }
        body = "".join(f"<listOf{k}>{''.join(v)}</listOf{k}>" for k, v in lists.items() if v)
        (path := tmp_path / "model.xml").write_text(
            '<?xml version="1.0" encoding="UTF-8"?><sbml level="3" version="2" '
            f'xmlns="http://www.sbml.org/sbml/level3/version2/core"><model>{body}</model></sbml>'
        )
        return path

    return written


@pytest.fixture
def petab(tmp_path):
    """Of version 2, around the model that `sbml` wrote: x is measured as 0, at t = 1."""

    def written(formula="x", conditions="", periods="e\t0\t", name="noise"):
        tables = {
            "observable": f"observableId\tobservableFormula\tnoiseFormula\ny\t{formula}\tsigma",
            "parameter": "parameterId\tparameterName\tlowerBound\tupperBound\tnominalValue"
            f"\testimate\nsigma\t{name}\t-1\t9\t1\tfalse",
            "measurement": "observableId\texperimentId\ttime\tmeasurement\ny\te\t1\t0",
            "condition": f"conditionId\ttargetId\ttargetValue\n{conditions}",
            "experiment": f"experimentId\ttime\tconditionId\n{periods}",
        }
        for kind, text in tables.items():
            (tmp_path / f"{kind}.tsv").write_text(text + "\n")
        (path := tmp_path / "problem.yaml").write_text(
            "format_version: 2.0.0\nmodel_files: {m: {location: model.xml, language: sbml}}\n"
            + "".join(f"{kind}_files: [{kind}.tsv]\n" for kind in tables)
        )
        return path

    return written


def measured(problem):
    """The size of the one prediction, from its likelihood."""
    return math.sqrt(-2 * bf.log_likelihood(*bf.read_petab(problem)) - math.log(2 * math.pi))


@pytest.mark.parametrize(
    ("first", "second", "early", "expected"),
    [
        ("time >= t1", "time >= t2", True, [2, 1]),
        ("time >= t1", "time >= t2", False, [2, 2]),
        ("time >= 5", "5 <= time", True, [2, 1]),
        ("time >= 5", "time >= t2", True, [2, 1]),
    ],
)
def test_events_that_fire_together_read_the_state_from_before(sbml, first, second, early, expected):
    events = [event(first, "a", "b", early), event(second, "b", "a", early)]
    model = bf.read_sbml(sbml({"a": 1, "b": 2, "t1": 5, "t2": 5}, events=events))
    np.testing.assert_allclose(bf.simulate(model, [0, 4, 7]).states, [[1, 2], [1, 2], expected])


@pytest.mark.parametrize(
    ("trigger", "initial", "expected"),
    [
        ("time >= 0", False, 7),
        ("x < 9", False, 7),
        ("x < 9", True, 2),
        ("dose > 1", True, 7 - 5 / math.e),
    ],
)
def test_events_fire_under_pre_equilibration(sbml, petab, trigger, initial, expected):
    events = [event(trigger, "goal", "goal + 5", initial=initial)]
    sbml({"x": 1, "goal": 2, "dose": 0}, {"x": "goal - x"}, events=events)
    problem = petab(conditions="dosed\tdose\t2", periods="e\t-inf\t\ne\t0\tdosed")
    assert measured(problem) == pytest.approx(expected, rel=1e-6)


EXACT = {
    "floor(time / 49)": 1,
    "floor(cycles)": 1,
    "floor(time / period)": 1,
    "floor(time / 7 / 7)": 1,
    "ceiling(-time / 49)": -1,
    "time / 49 >= 1": 1,
    "piecewise(1, time / 98 == 0.5, 0)": 1,
    "floor(log10(1000))": 3,
    "floor(log10(time + 951))": 3,
    "floor(log10(999.999999999))": 2,
    "ceiling(log10(0.001))": -3,
    "floor(log(243, 3))": 5,
    "ceiling(log2(2^29))": 29,
    "floor(10^(time - 46)) + ceiling(10^(time - 46))": 2000,
    "floor(1000^(1/3))": 10,
}


def test_what_a_sudden_operation_reads_is_exact(sbml):
    path = sbml({"period": 49, "cycles": 0}, rules={"cycles": "time / 49"})
    run = bf.simulate(bf.read_sbml(path, observe={own: own for own in EXACT}), [0, 49, 50])
    assert {own: run[own][1] for own in EXACT} == EXACT


def test_the_same_holds_in_mathml_and_on_the_tapes(sbml):
    rate = "k * floor(log10(1000 + time)) * (1 + floor(time / 49)) * quotient(49, 49)"
    model = bf.read_sbml(sbml({"x": 0, "k": 1}, {"x": rate}), parameters={"k": bf.Parameter(1)})
    assert evaluate(model.field, np.float64(49), np.zeros(1), {"k": np.float64(1)}) == 6
    t = np.array([10, 49, 60, 90.0])
    result = bf.fit(model, bf.Data(t, {"x": 0.5 * 3 * (t + np.maximum(t - 49, 0))}), starts=1)
    assert (
        result.parameters["k"] == pytest.approx(0.5) and not result.provenance["path"]["off_tape"]
    )


def test_states_that_stay_at_zero_do_not_keep_a_large_model_from_settling():
    """Half of the states are empty, and would drain quickly into the others."""
    random, size = np.random.default_rng(0), 16
    flows = random.uniform(size=(size, size)) * 10 ** random.uniform(-2, 4, size)
    flows[::2, 1::2] = 0
    matrix, first = flows - np.diag(flows.sum(axis=0)), np.arange(size) % 2
    states = [f"x{k}" for k in range(size)]
    model = bf.ODE(
        lambda t, x, p: jnp.asarray(matrix) @ x,
        states=states,
        initial=dict(zip(states, first, strict=True)),
    )
    run = bf.simulate(model, [0, 1], initial="steady")
    np.testing.assert_allclose(run.states[0], expm(1e3 * matrix) @ first, 1e-5, 1e-9)
    assert not run.states[:, ::2].any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"initial": "steady"}, "no steady state"), ({}, "diverges.* before t = 3")],
)
def test_a_simulation_that_fails_says_where_and_why(options, cause):
    model = bf.ODE(
        lambda t, x, p: p["k"] * x**2, states=["x"], parameters={"k": -1.0}, initial={"x": 1}
    )
    fine = bf.Data([0, 0.5, 3], {"x": [1, 2, 3]}, sd=1.0)
    data = [fine, fine.replace(name="runaway", constants={"k": 1.0}, **options)]
    with pytest.warns(bf.BatchfitWarning, match=f"simulation of runaway failed.*{cause}"):
        assert bf.log_likelihood(model, data) == -np.inf


def test_names_stay_text_in_the_written_tables(sbml, petab, tmp_path):
    sbml({"x": 1}, {"x": "-x"})
    bf.write_petab({}, petab(name="=1+1"), tmp_path / "out")
    row = (tmp_path / "out" / "parameters.tsv").read_text().splitlines()[1]
    assert row.split("\t")[:3] == ["sigma", "'=1+1", "-1"]


LONG = {
    "flat": ("<apply><plus/>" + "<ci>k</ci>" * 10_000 + "</apply>", 10_000),
    "nested": ("<apply><minus/>" * 10_000 + "<cn>0</cn>" + "<ci>k</ci></apply>" * 10_000, -10_000),
}


@pytest.mark.parametrize("form", LONG)
def test_a_sum_of_ten_thousand_terms(sbml, form):
    formula, expected = LONG[form]
    model = bf.read_sbml(sbml({"x": 0, "k": 1}, {"x": formula}))
    assert model.f(0.0, np.zeros(1), {"k": 1.0}) == expected


def test_long_sums_in_petab_and_long_chains_of_rules(sbml, petab):
    rules = {f"r{k}": f"r{k + 1} + 1" for k in range(600)}
    sbml({"x": 0, "r600": 0} | dict.fromkeys(rules, 0), {"x": "r0"}, rules)
    assert measured(petab("x" + " + x - 2 * x + x" * 200)) == pytest.approx(600)
    model = bf.read_petab(petab(" + ".join(["x"] * 10_000)))[0]
    assert model.observe["y"].what(0.0, np.ones(1), model.values()) == 10_000


def test_nesting_up_to_the_limit_works(sbml):
    formula = "<apply><abs/>" * 195 + "<ci>k</ci>" + "</apply>" * 195
    model = bf.read_sbml(sbml({"x": 0, "k": -2}, {"x": formula}))
    assert bf.simulate(model, [0, 1])["x"][1] == pytest.approx(2)


@pytest.mark.parametrize("depth", [300, 20_000])
def test_deeper_nesting_is_refused(sbml, petab, depth):
    formula = "<apply><abs/>" * depth + "<ci>x</ci>" + "</apply>" * depth
    with pytest.raises(bf.InputError, match="nested"):
        bf.read_sbml(sbml({"x": 0}, {"x": formula}))
    sbml({"x": 0}, {"x": "1"})
    for text in ("(" * depth + "x" + ")" * depth, "-" * depth + "x", "x" + " < 1" * depth):
        with pytest.raises(bf.InputError, match="nested over 200 deep"):
            bf.read_petab(petab(text))


@pytest.mark.parametrize("body", ["f{0}(u) + f{0}(u)", "f{0}(f{0}(u))", "f{0}(u * u) + f{0}(u)"])
def test_functions_that_double_are_refused(sbml, body):
    functions = {"f0": "lambda(u, u + 1)"}
    functions |= {f"f{k + 1}": f"lambda(u, {body.format(k)})" for k in range(30)}
    with pytest.raises(bf.InputError, match="written out"):
        bf.read_sbml(sbml({"x": 0}, {"x": "f30(x)"}, functions=functions))
