"""Which terms left the tapes for XLA while a program was traced, and why."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

import jax

from batchfit.errors import BatchfitWarning
from batchfit.tapes.nodes import UnknownOperationError, UnsupportedError

_causes: contextvars.ContextVar[dict[str, str]] = contextvars.ContextVar("causes")
_announced: set[str] = set()


@contextlib.contextmanager
def collected(causes: dict[str, str]) -> Iterator[None]:
    """Fills `causes`, by the name of the term."""
    token = _causes.set(causes)
    try:
        yield
    finally:
        _causes.reset(token)


def note(term: str, error: UnsupportedError) -> None:
    """An operation that tapes do not know is also announced, once in a process."""
    cause = str(error)
    _causes.get({}).setdefault(term, cause)
    if isinstance(error, UnknownOperationError) and cause not in _announced:
        _announced.add(cause)
        warnings.warn(
            f'The kernel has no rule for the operation "{cause}" of JAX {jax.__version__}, '
            f'so XLA evaluates the term "{term}". The answer is the same, but may take several '
            "times as long. For full speed, write the model without it, or upgrade batchfit.",
            BatchfitWarning,
            stacklevel=2,
        )
