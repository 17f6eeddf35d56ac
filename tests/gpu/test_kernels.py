"""The generated kernels against a dense solve: on the host, under sanitizers, and from PTX."""

import jax
import numpy as np
import pytest
from gpu import ptx
from gpu.rigs import Replayed, check_steps
from linalg.test_steps import SHAPES
from linalg.test_walks import check_walk

from batchfit.cuda import backend, nvrtc
from batchfit.cuda.emit import Team, TooLargeError, team_for
from batchfit.cuda.loaders import OnHost
from batchfit.linalg.backend import Shape
from batchfit.linalg.program import Program
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.tapes.assembly import Front
from batchfit.tapes.graph import OPERATIONS
from batchfit.tapes.tape import TARGET, Delivery, address

pytestmark = pytest.mark.usefixtures("float64")
gpu = pytest.mark.gpu
# A small team has each thread take several turns of each loop, and several chunks of nodes.
FORMS = {
    "thread": (Shape(7, 3, 2, 3), Team(True, 32)),
    "small block": (Shape(12, 3, 2, 3), Team(False, 5)),
    "block": (Shape(3, 12, 1, 2), Team(False, 64)),
}
ADDRESS = ["-O0", "-fsanitize=address,bounds", "-fno-sanitize-recover=all"]
THREAD = ["-O0", "-fsanitize=thread"]


@pytest.mark.parametrize("form", ["thread", "small block"])
def test_the_host_build_equals_a_dense_solve(form):
    check_steps(*FORMS[form], OnHost())


@gpu
@pytest.mark.parametrize("shape", SHAPES[:5], ids=str)
def test_so_it_does_in_other_shapes(shape, monkeypatch):
    monkeypatch.setattr(backend, "FEWEST_SLOTS", 1)
    check_steps(shape, team_for(Front(shape.block, shape.span, shape.border)), OnHost())


@gpu
@pytest.mark.parametrize("rung", ["host", "address", "ptx"])
def test_a_walk_equals_its_closed_form(rung, tmp_path):
    loaders = {"host": OnHost(), "address": Replayed(tmp_path, ADDRESS)}
    loaders["ptx"] = Replayed(tmp_path, ["-O0", "-fwrapv"], through_ptx)
    check_walk(backend.CudaBackend(64, Team(True, 32), loaders[rung]))


def through_ptx(text):
    return ptx.translate(nvrtc.compile_for("sm_89", text).ptx)


def test_a_thread_takes_small_fronts_and_a_block_those_that_fit_its_memory():
    assert [team_for(Front(n, 2, 1)).alone for n in (9, 11, 12, 40)] == [True, True, False, False]
    with pytest.raises(TooLargeError, match="121 unknowns"):
        team_for(Front(60, 2, 1))


def test_every_operation_of_a_tape_is_written_rightly():
    x = np.array([[0.3, 0.7], [1.5, -2.0], [6.0, 12.0], [0.5, 0.5], [np.nan, 1], [1, np.nan]])
    term, point = Term("all", lambda window, *_: window[0], len(x)), Point(x, np.zeros(0))
    program = Program([term], point)
    program.add_outputs(term, term.residual)
    two = "max", "min", "lt", "le", "eq", "div", "pow", "atan2", "rem", "nextafter"
    counts = {name: 1 + (name in (*two, "from_halves", "common_bits")) for name in OPERATIONS}
    copies = [
        Delivery("copy", address(TARGET, k), (program.graph.apply(name, *program.window[0, :n]),))
        for k, (name, n) in enumerate(counts.items())
    ]
    program.sections[0] = program.sections[0]._replace(deliveries=copies)
    program.outputs = len(copies)
    kernels = backend.CudaBackend(1, Team(True, 32), OnHost())
    found = kernels._evaluate(program, np.int32(DOUBLE), [1, len(x) * len(copies)])[1]
    columns = np.asarray(found).reshape(len(x), -1).T
    for (name, count), column in zip(counts.items(), columns, strict=True):
        rows = [2] if name in ("from_halves", "common_bits") else range(len(x))
        with np.errstate(all="ignore"):
            expected = [float(OPERATIONS[name](*x[row, :count])) for row in rows]
        np.testing.assert_allclose(column[rows], expected, rtol=1e-13, atol=1e-320, err_msg=name)


@gpu
@pytest.mark.parametrize("form", ["thread", "small block"])
def test_no_access_is_out_of_bounds(form, tmp_path):
    check_steps(*FORMS[form], Replayed(tmp_path, ADDRESS))


@gpu
@pytest.mark.parametrize("form", ["small block", "block"])
def test_no_barrier_is_missing(form, tmp_path):
    check_steps(*FORMS[form], Replayed(tmp_path, THREAD))


@gpu
@pytest.mark.parametrize(
    ("options", "old", "new", "complaint"),
    [
        (ADDRESS, "int node = kNodes - 1", "int node = kNodes", "heap-buffer-overflow"),
        (THREAD, "* root;\n      Sync();", "* root;", "data race"),
    ],
    ids=["address", "thread"],
)
def test_the_sanitizers_see_a_planted_fault(options, old, new, complaint, tmp_path):
    loader = Replayed(tmp_path, options, lambda text: text.replace(old, new))
    with pytest.raises(jax.errors.JaxRuntimeError, match="error 700"):
        check_steps(*FORMS["small block"], loader)
    assert complaint in loader.complaints[0]


@gpu
@pytest.mark.parametrize("form", ["thread", "small block"])
def test_the_ptx_equals_a_dense_solve(form, tmp_path):
    check_steps(*FORMS[form], Replayed(tmp_path, ["-O0", "-fwrapv"], through_ptx))
