"""Names for the types that recur throughout the package."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

Values = np.ndarray | Array  # on the host or on the device
Number = float | np.ndarray | Array  # one that may be traced, or an array that broadcasts
State = Float[Array, " states"]
Rows = dict[str, np.ndarray]  # a table, by column
Json = dict[str, Any]  # as it is printed or stored
Field = Callable[[Number, Array], Array]  # f(t, x)
Tree = TypeVar("Tree")  # a pytree that comes back with the same structure
UserFunction = Callable[..., Any]  # whose result is checked when it is first traced
