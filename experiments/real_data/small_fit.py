"""The wall time of `batchfit fit` on a small file, with an empty compile cache and a warm one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cases import data_file

MODEL = """
import batchfit as bf
from cases import MODELS
model = MODELS["flu_1978"](bf.Parameter(lower=0, upper=10))
"""

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "sir.py").write_text(MODEL)
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {
        "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
        "PYTHONPATH": os.pathsep.join(paths),
    }
    command = [
        sys.executable,
        "-m",
        "batchfit",
        "fit",
        f"{folder}/sir.py",
        data_file("flu_1978.csv"),
    ]
    for cache in ("cold", "warm", "warm"):
        started = time.perf_counter()
        subprocess.run(command, env=os.environ | variables, check=True, stdout=subprocess.DEVNULL)
        print(f"{cache}: {time.perf_counter() - started:.1f} s")
