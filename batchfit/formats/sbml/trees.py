"""A formula is a tree: a number, a name, or a tuple of an operation and its operands."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

Tree = Any
TIME = ("time",)
DEEPEST = 200  # operations, one within another. Trees are walked by recursion.
LONGEST_CHAIN = (
    100  # of operations such as a + b - c, beyond which they become one of many operands
)
TOO_DEEP = f"it is nested over {DEEPEST} deep"
_FAMILIES = {"plus": "plus", "minus": "plus", "times": "times", "divide": "times"}
_FAMILIES |= {"and": "and", "or": "or"}


def parts(tree: Tree) -> set:
    """Its names, and each of its operations as a tuple of one."""
    if isinstance(tree, tuple):
        return {tree[:1]}.union(*map(parts, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def reached(trees: Iterable[Tree], defined: Mapping[str, Tree]) -> set:
    """The parts of these trees, and of the definitions that they read."""
    found, left = set(), set().union(*map(parts, trees))
    while left:
        found.add(part := left.pop())
        left |= parts(defined.get(part)) - found
    return found


def substituted(tree: Tree, changes: Mapping[Tree, Tree]) -> Tree:
    """The tree with each name or branch that `changes` has replaced."""
    if not isinstance(tree, float) and tree in changes:
        return changes[tree]
    if isinstance(tree, tuple):
        return tree[0], *map(substituted, tree[1:], itertools.repeat(changes))
    return tree


def chained(tree: Tree, steps: Iterable[tuple[str, Tree]]) -> Tree:
    """The tree after each operation with its second operand, from left to right."""
    for family, run in itertools.groupby(steps, lambda step: _FAMILIES.get(step[0])):
        if len(own := list(run)) > LONGEST_CHAIN and family:
            inverse = {"minus": ("negative",), "divide": ("divide", 1.0)}
            tree = family, tree, *((*inverse[n], b) if n in inverse else b for n, b in own)
            continue
        for name, operand in own:
            tree = name, tree, operand
    return tree


def extent(tree: Tree) -> tuple[int, int]:
    """How deep a tree is, and how many parts it has once its shared branches are written out."""
    level, depth, size = {id(tree): (tree, 1)}, 0, 0
    while level and depth <= DEEPEST:
        below: dict[int, tuple[Tree, int]] = {}
        for branch, count in level.values():
            size += count
            for operand in branch[1:] if isinstance(branch, tuple) else ():
                below[id(operand)] = operand, count + below.get(id(operand), (None, 0))[1]
        level, depth = below, depth + bool(below)
    return depth, size
