"""Build cards.c under the names of NVIDIA's libraries."""

import re
import subprocess
from importlib.util import find_spec
from pathlib import Path

SOURCE = Path(__file__).with_name("cards.c")
OTHERS = "libcudart.so.13", "libcudnn.so.9", "libnvidia-ml.so.1"
OTHERS += "libcublas.so.13", "libcublasLt.so.13"
UNDECLARED = """__cudaRegisterFunction __cudaRegisterFatBinaryEnd __cudaUnregisterFatBinary
    __cudaRegisterVar cudnnDestroy cudnnSetStream nvmlInit_v2 nvmlShutdown cublasCreate_v2
    cublasDestroy_v2 cublasLtCreate cublasLtDestroy cublasLtMatmulAlgoGetHeuristic"""
DESCRIPTORS = "MatmulDesc", "MatrixLayout", "MatmulPreference"
UNSUPPORTED = """nvmlDeviceGetHandleByPciBusId_v2 nvmlDeviceGetHandleByIndex_v2
    nvmlSystemGetDriverVersion"""


def build(folder):
    (include,) = (
        Path(p, "cu13", "include") for p in find_spec("nvidia").submodule_search_locations
    )
    headers = "".join((include / name).read_text() for name in ("cuda.h", "cuda_runtime_api.h"))
    names = {*re.findall(r"\bcu(?:da)?[A-Z]\w+", headers), *UNDECLARED.split()}
    names |= {
        f"cublasLt{d}{verb}"
        for d in DESCRIPTORS
        for verb in ("Create", "Destroy", "SetAttribute", "GetAttribute")
    }
    statuses = {name: 0 for name in names if not re.match("cuGet(ProcAddress|ExportTable)", name)}
    statuses |= dict.fromkeys(UNSUPPORTED.split(), 3)
    stubs = [f"__attribute__((weak)) int {n}() {{ return {s}; }}" for n, s in statuses.items()]
    stubs += [f'const char* {n}ErrorString() {{ return "a mock"; }}' for n in ("nvml", "cudnnGet")]
    stubs += ['const char* cublasGetStatusString() { return "a mock"; }']
    (folder / "stubs.c").write_text("\n".join(stubs))
    (folder / "empty.c").write_text("")

    def link(name, *inputs):
        options = "-shared", "-fPIC", "-w", f"-Wl,-Bsymbolic,-soname,{name},--no-as-needed"
        subprocess.run(["cc", *options, *inputs, "-o", name], cwd=folder, check=True)

    link("libcuda.so.1", SOURCE, "stubs.c")
    for name in OTHERS:  # a search in one of these goes on in the first
        link(name, "empty.c", "libcuda.so.1")
    return folder
