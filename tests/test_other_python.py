"""A checkpoint and a result written under one Python and JAX open under another.

`make test-newest` names the other in BATCHFIT_OTHER_PYTHON. It runs this file as a script.
"""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from fixtures.studies import decay, record

import batchfit as bf

OTHER = os.environ.get("BATCHFIT_OTHER_PYTHON")
FITS = {
    "strong": lambda **saving: bf.fit(decay(), record(), starts=200, **saving),
    "weak": lambda **saving: bf.fit(
        decay(), record(length=24), objective=bf.Weak4DVar(), starts=200, **saving
    ),
    "consistency": lambda **saving: bf.denoise(decay(), record(length=24), starts=200, **saving),
}


def interrupt(label, done, total):
    if done:
        raise KeyboardInterrupt


def write(folder):
    for name, fit in FITS.items():
        fit().save(folder / f"{name}-result")
        with contextlib.suppress(KeyboardInterrupt):
            fit(checkpoint=folder / name, checkpoint_every=1e-4, progress=interrupt)


def read(folder):
    for name, fit in FITS.items():
        saved = bf.load(folder / f"{name}-result")
        assert saved.provenance["versions"]["jax"] != jax.__version__
        assert (saved.provenance["path"]["backend"], saved.provenance["path"]["off_tape"]) == (
            "native",
            {},
        )
        assert saved.parameters["k"] == pytest.approx(0.5, abs=0.02)
        assert list((folder / name).glob("runs/*/members-*"))
        resumed = fit(checkpoint=folder / name)
        assert resumed.parameters["k"] == pytest.approx(saved.parameters["k"], rel=1e-5)
        np.testing.assert_allclose(resumed.states, saved.states, atol=1e-5)


@pytest.mark.skipif(not OTHER, reason="BATCHFIT_OTHER_PYTHON does not name a second Python")
def test_each_opens_what_the_other_wrote(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    write(ours)
    subprocess.run([OTHER, "-W", "error::UserWarning", __file__, ours, theirs], check=True)
    read(theirs)


if __name__ == "__main__":
    read(Path(sys.argv[1]))
    write(Path(sys.argv[2]))
