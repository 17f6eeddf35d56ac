"""The kinds of model, and the built-in systems."""

from batchfit.lazy import lazy_exports

# Each built-in system, and the module that holds it.
SYSTEMS = {
    "lorenz63": "systems.lorenz",
    "lorenz96": "systems.lorenz",
    "rossler": "systems.oscillators",
    "colpitts": "systems.oscillators",
    "hindmarsh_rose": "systems.oscillators",
    "shinriki": "systems.oscillators",
    "henon": "systems.maps",
    "ikeda": "systems.maps",
    "mackey_glass": "dde",
    "kuramoto_sivashinsky": "systems.fields",
    "nonlinear_schrodinger": "systems.fields",
    "burgers": "systems.fields",
    "kdv": "systems.fields",
    "allen_cahn": "systems.fields",
    "navier_stokes": "systems.flows",
    "gray_scott": "systems.fields",
    "kolmogorov": "systems.flows",
    "navier_stokes_3d": "systems.flows",
    "shallow_water": "systems.flows",
}
__all__ = list(SYSTEMS)
__getattr__ = lazy_exports(__name__, SYSTEMS)


def __dir__() -> list[str]:
    return __all__
