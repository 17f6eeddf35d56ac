"""The table of routes, without compiling; and what a result says of its route."""

from types import SimpleNamespace

import numpy as np
import pytest
from fixtures import studies

import batchfit as bf
from batchfit.ensemble.runner import Runner
from batchfit.problem.measurements import as_experiments
from batchfit.search import route
from batchfit.search.request import Request
from batchfit.search.route import CONSISTENCY, MULTIPLE, SCREENED, SINGLE, SPECTRAL, STRONG, WEAK
from batchfit.search.starts import SolveOptions

PLAIN = {"kind": "an ODE", "cost": STRONG, "segments": 0, "chosen": set(), "starts": 32}
PLAIN |= {"states": 3, "unknowns": 2, "points": 64, "bounded": False, "has_likelihood": False}
PLAIN |= {"features": [], "open_state": None, "entries": 9, "size": 60, "smooth": True}
PLAIN |= {"density": 10, "doubted": False, "began_with_nodes": False, "screened_before": None}
PLAIN |= {"spatial": [], "by_pixel": False, "began_otherwise": False}
PLAIN |= {"stochastic": False, "serial": False}
LONG, FIELD = {"open_state": "x", "size": 2000}, {"kind": "a PDE"}
DENOISED = FIELD | {"cost": CONSISTENCY, "segments": 1}
TABLE = [
    ({}, SINGLE, "every first state is known"),
    ({"size": 9000, "features": ["events"], "has_likelihood": True}, SINGLE, "known"),
    ({"chosen": {"stiff=True", "loss", "start", "covariances"}}, SINGLE, "known"),
    ({"states": 64, "unknowns": 256, "entries": 1000}, SINGLE, "known"),
    ({"open_state": "x"}, MULTIPLE, "the first state of x is unknown"),
    ({"states": 2000, "unknowns": 16}, SINGLE, "known"),
    ({"states": 65, "unknowns": 17}, MULTIPLE, "over 64 states"),
    ({"states": 65, "chosen": {"stiff=True"}}, MULTIPLE, "over 64 states"),
    ({"states": 2001}, MULTIPLE, "over 2,000 states"),
    ({"unknowns": 257}, MULTIPLE, "over 256 unknowns"),
    ({"unknowns": 0}, MULTIPLE, "no parameter"),
    ({"entries": 1001}, MULTIPLE, "densely coupled"),
    ({"entries": None}, MULTIPLE, "no tape"),
    ({"features": ["algebraic states"]}, MULTIPLE, "algebraic"),
    ({"kind": "a map", "size": 9000}, MULTIPLE, "is a map"),
    ({"doubted": True}, MULTIPLE, "doubt"),
    ({"began_with_nodes": True}, MULTIPLE, "checkpoint"),
    *(
        ({"chosen": {name}}, MULTIPLE, name)
        for name in ("search", "substeps", "stiff=False", "background", "solver", "discretise")
    ),
    (LONG, SCREENED, "x is unknown, and the record is long"),
    (LONG | {"starts": 8, "density": 120, "chosen": {"substeps"}}, SCREENED, "long"),
    ({"doubted": True, "size": 2000}, SCREENED, "doubt"),
    (LONG | {"size": 60, "screened_before": True}, SCREENED, "unknown"),
    *(
        (LONG | change, MULTIPLE, "unknown")
        for change in (
            {"size": 1999},
            {"starts": 7},
            {"density": 121},
            {"smooth": False},
            {"has_likelihood": True},
            {"features": ["events"]},
            {"chosen": {"loss"}},
            {"chosen": {"start"}},
            {"screened_before": False},
        )
    ),
    (FIELD | {"points": 16, "chosen": {"stiff=False", "solver", "loss"}}, route.FIELD, "one"),
    (FIELD | {"spatial": ["a Sensor"], "by_pixel": True}, route.FIELD, "one solution"),
    (FIELD | {"began_otherwise": True}, SPECTRAL, "checkpoint"),
    (FIELD | {"points": 15}, MULTIPLE, "under 16 points"),
    (FIELD | {"bounded": True}, MULTIPLE, "bounds"),
    (FIELD | {"has_likelihood": True}, MULTIPLE, "likelihood"),
    (FIELD | {"features": ["events"]}, MULTIPLE, "events"),
    (FIELD | {"chosen": {"covariances"}}, MULTIPLE, "covariances"),
    (FIELD | {"began_with_nodes": True}, MULTIPLE, "checkpoint"),
    (FIELD | {"cost": CONSISTENCY}, CONSISTENCY, "objective"),
    ({"cost": WEAK}, WEAK, "objective"),
    (DENOISED | {"chosen": {"loss", "offset", "solver"}}, route.FIELD, "one solution"),
    (DENOISED | {"spatial": ["a Sensor"], "points": 8}, route.FIELD, "one solution"),
    (DENOISED | {"began_otherwise": True}, SPECTRAL, "checkpoint"),
    (DENOISED | {"by_pixel": True, "segments": 2}, route.FIELD, "one solution"),
    (DENOISED | {"began_otherwise": True, "segments": 2}, CONSISTENCY, "checkpoint"),
    (DENOISED | {"chosen": {"weight"}}, CONSISTENCY, "weight"),
    (DENOISED | {"kind": "an ODE"}, CONSISTENCY, "objective"),
]


@pytest.mark.parametrize(("changes", "method", "words"), TABLE)
def test_the_table(changes, method, words):
    found = route.choose_route(SimpleNamespace(**PLAIN | changes))
    assert found.method == method and words in found.reason


def test_segments_of_a_field_keep_its_waves_unless_an_option_needs_pixels():
    cut = PLAIN | DENOISED | {"segments": 2}
    assert route.nodes_hold_waves(SimpleNamespace(**cut))
    assert not route.nodes_hold_waves(SimpleNamespace(**cut | {"chosen": {"scheme"}}))


class Empty(bf.Strong4DVar):
    pass


class OwnGrid(bf.Strong4DVar):
    def discretise(self, model, records):
        return bf.Weak4DVar().discretise(model, records)


class EmptyWeak(bf.Weak4DVar):
    pass


@pytest.mark.parametrize(
    ("model", "data", "objective", "method", "words"),
    [
        (studies.decay(), studies.record(), Empty(), SINGLE, "known"),
        (studies.decay(), studies.record(), Empty(substeps=2), MULTIPLE, "substeps"),
        (studies.decay(), studies.record(), OwnGrid(), MULTIPLE, "its own discretise"),
        (studies.decay(), studies.record(), EmptyWeak(), WEAK, "objective"),
        (studies.spring(), studies.swing(1000, 30.0), Empty(), SCREENED, "of a is unknown"),
        (*studies.heat(16), Empty(), route.FIELD, "one solution"),
        (*studies.henon(12), Empty(), MULTIPLE, "a map"),
        (studies.lagged(1.0), studies.wave(), Empty(), MULTIPLE, "a delay equation"),
    ],
)
def test_a_subclass_takes_its_parents_route(model, data, objective, method, words):
    options = SolveOptions(bf.GaussNewton(), 8, 0, Runner())
    found = route.choose_route(Request(model, [as_experiments(model, data)], objective, options))
    assert found.method == method and words in found.reason


def test_a_result_tells_its_route_wherever_it_goes(tmp_path):
    seen = []
    study = studies.STUDIES["simulated"][0]
    result = study(objective=Empty(), progress=lambda *told: seen.append(told[::2]))
    assert result.route[:2] == (SINGLE, "every first state is known")
    assert [(run.label, run.problems) for run in result.route.runs] == [*dict.fromkeys(seen)]
    assert result.summary().splitlines()[-1] == (
        "Route: single shooting, as every first state is known. It took 2 runs: simulating; "
        "polishing the optima."
    )
    assert result.to_dict()["route"]["runs"][1]["label"] == "polishing the optima"
    assert bf.load(result.save(tmp_path / "saved")).route == result.route
    page = result.report(tmp_path / "page.html").read_text()
    assert all(run.reason in page for run in result.route.runs)


def test_each_of_many_records_has_its_own_route():
    model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
    t = np.linspace(0, 4, 9)
    data = bf.Data(t, {"x": np.exp(-t / 2) + studies.wiggle(9)})
    many = bf.fit_many(model, [[data.replace(initial={"x": 1})], [data, data]], starts=2)
    assert [one.route.method for one in many] == [SINGLE, MULTIPLE]
    assert many[1].route.runs[0].label == "fitting"
    assert many.route.method == f"{SINGLE} or {MULTIPLE}" and many.route.line() in many.summary()
