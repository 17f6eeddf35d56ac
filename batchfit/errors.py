"""The errors and warnings that batchfit addresses to its user."""

import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; the command line exits with status 2."""


class MissingFileError(InputError, FileNotFoundError):
    """A file or folder that the user named does not exist."""


class UnavailableError(InputError):
    """Something that the GPU path needs is missing or faulty. A verb then goes on without it."""


class BatchfitWarning(UserWarning):
    """The work goes on, but the user should know something about it."""


def extra(module: str, purpose: str, name: str = "netcdf") -> ModuleType:
    """Import a module of the extra `name`."""
    try:
        with warnings.catch_warnings():  # NumPy ignores the first, unless filters were reset
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            warnings.filterwarnings("ignore", "builtin type (?i:swig)")
            return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs the package {module}. Install it with: pip install "batchfit[{name}]"'
        ) from None


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    words = [str(name) for name in names]
    if len(words) > most:
        words = [*words[: most - 1], f"... ({len(words)} in all)"]
    return ", ".join(words) or "none"


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{option} must be one of {listed(choices)}, but is {value!r}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < least:  # type: ignore[operator]
        raise InputError(f"{option} must be a whole number of at least {least}, but is {value!r}.")


def check_positive(option: str, value: object) -> None:
    try:
        valid = 0 < value < float("inf")  # type: ignore[operator]
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"{option} must be a positive, finite number, but is {value!r}.")


def check_seed(seed: int) -> None:
    check_count("seed", seed, least=0)
    if seed >= 2**63:
        raise InputError(f"seed must be below 2**63, but is {seed}.")


def check_level(level: object) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
