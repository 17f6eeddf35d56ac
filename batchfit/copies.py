"""Copies that later edits of the original do not reach."""

from typing import Any

import numpy as np


def copied(value: object) -> Any:
    """A copy with new arrays, lists and dicts, at any depth. Unlike `deepcopy`, it keeps functions
    and other objects, by whose identity events are told apart."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is dict:
        return {key: copied(entry) for key, entry in value.items()}
    return [*map(copied, value)] if type(value) is list else value
