"""The kinds of model, and the built-in systems."""

from batchfit.lazy import lazy_exports

# Each built-in system, and the module that holds it.
SYSTEMS = {
    "lorenz63": "lorenz",
    "lorenz96": "lorenz",
    "rossler": "oscillators",
    "colpitts": "oscillators",
    "hindmarsh_rose": "oscillators",
    "shinriki": "oscillators",
    "henon": "maps",
    "ikeda": "maps",
    "mackey_glass": "dde",
    "kuramoto_sivashinsky": "fields",
    "nonlinear_schrodinger": "fields",
    "burgers": "fields",
    "kdv": "fields",
    "allen_cahn": "fields",
    "navier_stokes": "flows",
    "gray_scott": "fields",
    "kolmogorov": "flows",
    "navier_stokes_3d": "flows",
    "shallow_water": "flows",
}
__all__ = list(SYSTEMS)
__getattr__ = lazy_exports(__name__, SYSTEMS)


def __dir__() -> list[str]:
    return __all__
