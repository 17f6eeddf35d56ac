"""Run verbs under JAX's real CUDA plugin and the mock: python verbs.py FOLDER CARDS VERB ...

The mock computes nothing. So each program is compiled for the card, a pool's is launched there too,
and the numbers then come from the CPU. It prints, by verb, where it ran and what was launched.
The "large fit" is beyond the generated kernels. It compiles for minutes, so no test asks for it.
"""

import ctypes
import json
import sys
import warnings
from pathlib import Path

from build import OTHERS

folder, count, *wanted = sys.argv[1:]
mock, *_ = (ctypes.CDLL(str(Path(folder, name))) for name in ("libcuda.so.1", *OTHERS))
ctypes.c_int.in_dll(mock, "cards").value = int(count)
sys.path.append(str(Path(__file__).parents[3] / "experiments" / "gpu_check"))

import jax  # noqa: E402
import numpy as np  # noqa: E402
import problems  # noqa: E402
from jax._src import hardware_utils  # noqa: E402

import batchfit as bf  # noqa: E402
from batchfit import compiling, device  # noqa: E402
from batchfit.ensemble import first_use, placement, pool, runner  # noqa: E402

hardware_utils.has_visible_nvidia_gpu = lambda: True
first_use._judge = lambda *arguments: None
lower, compiled, run = compiling._lower, compiling.Compiled, runner.Runner.run
twins, widths, programs = {}, [], []


def lowered_twice(function, examples, suffix=""):
    found = lower(function, examples, suffix)
    if device.current_name() == "gpu":
        programs.append(getattr(function, "__name__", ""))
        if programs[-1] not in ("program", "tried"):  # a pool's, whose kernels have no twin
            with device.on(device.cpus()[0]):
                twins[id(found[1])] = compiling.compile_function(function, *examples)
    return found


def with_twin(executable, constants, structure):
    return twins.pop(id(constants), None) or compiled(executable, constants, structure)


def entered_and_run(self, own, ids, label, shared=None, table=None, **options):
    devices = placement.Placement(own).devices(np.asarray(ids), own.shared | (shared or {}))
    if devices.pool.on_gpu:
        assert not devices.pool.off_tape, devices.pool.off_tape
        widths.append([len(ids), devices.pool.width])
        self._note(devices.pool)
    if devices.pool.on_gpu and name != "field":  # the mock has no cuFFT
        (ctypes.c_int * 8).in_dll(mock, "truths")[:] = [4] * 8
        waiting, lanes = np.asarray(ids)[: devices.pool.width], devices.empty_lanes()
        queue = devices.pool.queue(waiting, True, ids[0])
        queues = [devices.placed(queue, k) for k in range(devices.count)]
        tickets = devices.pool.tickets(lanes.ids, ids[0])
        out = devices.executable(*devices.arguments(lanes, tickets, queues, 1))
        again = devices.arguments(out.lanes, out.tickets, queues, 1)  # all on the cards by now
        jax.block_until_ready(devices.executable(*again))
    with device.wanting("cpu"):
        return run(self, pool.Pool(own.job, key=own._key), ids, label, shared, table, **options)


compiling._lower, compiling.Compiled, runner.Runner.run = lowered_twice, with_twin, entered_and_run
sir, records, gpu = problems.sir(), problems.epidemics(2), {"device": "gpu"}
ring = problems.oscillator()


def swings(count):
    return bf.simulate(ring, 0.05 * np.arange(count), initial=[2, 0], noise=0.1)


VERBS = {
    "basin": lambda: problems.small_study(**gpu),
    "fit": lambda: bf.fit(sir, records[0], starts=8, **gpu),
    "large fit": lambda: bf.fit(*problems.lorenz96(30, 68), starts=8, **gpu),
    "fit_many": lambda: bf.fit_many(sir, records, starts=4, **gpu),
    "stack": lambda: bf.fit_many(sir, problems.stack(3), starts=1, **gpu),
    "denoise": lambda: bf.denoise(ring, swings(60), objective=bf.RKConsistency(weight=100), **gpu),
    "field": lambda: bf.denoise(
        flow := problems.sensed_flow(16), problems.field(flow, np.arange(3) / 8), **gpu
    ),
    "identify": lambda: bf.identify(sir, bf.fit_many(sir, records, starts=1)[0], **gpu),
    "simulate": lambda: bf.simulate(sir, [1, 2], events=[bf.Dose("I", 1, at=1.5)], **gpu),
    "log_likelihood": lambda: bf.log_likelihood(sir, records[0], **gpu),
    "nudge": lambda: bf.nudge(ring, swings(60), **gpu),
    "observability": lambda: bf.observability(
        ring, observe="x", delays=[0.3], coordinates=5, points=np.ones((4, 2)), **gpu
    ),
}
warnings.simplefilter("error", bf.BatchfitWarning)
launched, rows = (ctypes.c_int * 8).in_dll(mock, "launched"), {}
for name in wanted:
    launched[:], widths[:], programs[:] = [0] * 8, [], []
    result = VERBS[name]()
    seen = "gpu" if programs else "cpu"  # for numbers and data, which do not say where they ran
    where = seen if isinstance(result, float) else getattr(result, "device", seen)
    rows[name] = {"device": where, "launched": launched[: int(count)]}
    rows[name] |= {"widths": widths[:], "programs": programs[:]}
    rows[name]["astray"] = ctypes.c_int.in_dll(mock, "astray").value
print(json.dumps(rows))
