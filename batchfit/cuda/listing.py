"""Count what a program launches and moves, in the text that XLA's GPU compiler gives of it.

A kernel is taken to read each operand and write each result once, in full. One that only indexes
into an array moves no more of it than it takes or gives.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from batchfit.tapes.library import LAUNCH

_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*|)$")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "add-dependency", "copy-done", "async-done", "async-update"}
_INDEXING = "gather", "scatter", "dynamic-slice", "dynamic-update-slice"


class Instruction(NamedTuple):
    operation: str
    results: list[int]  # in bytes
    operands: list[str]
    details: str

    def named(self, key: str) -> list[str]:
        found = re.search(rf"\b{key}=(\{{.*?\}}|%[\w.-]+)", self.details)
        return re.findall(r"%[\w.-]+", found[1]) if found else []

    @property
    def launches(self) -> int:
        """How many generated kernels it runs."""
        if f'custom_call_target="{LAUNCH}"' not in self.details:
            return 0
        count = re.search(r"launches = .*?tensor<(\d+)", self.details)
        assert count is not None
        return int(count[1]) // 4


class Work(NamedTuple):
    kernels: int = 0
    bytes: int = 0

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(self.kernels + times * other.kernels, self.bytes + times * other.bytes)


class Listing:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        own: dict[str, Instruction] = {}
        for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
            if head := re.match(r"(?:ENTRY )?(%\S+) \(.*\{$", line):
                own = self.computations[head[1]] = {}
            elif found := _INSTRUCTION.match(line):
                name, shape, operation, operands, details = found.groups()
                own[name] = Instruction(
                    operation, _sizes(shape), re.findall(r"%[\w.-]+", operands), details
                )

    def loops(self) -> Iterator[Instruction]:
        for instructions in self.computations.values():
            yield from (each for each in instructions.values() if each.operation == "while")

    def inside(self, loop: Instruction) -> Iterator[Instruction]:
        """What a loop runs itself, and not through an inner one."""
        names = loop.named("body")
        while names:
            for each in self.computations[names.pop()].values():
                names += each.named("to_apply") if each.operation == "call" else []
                yield each

    def one_pass(self, loop: Instruction) -> Work:
        """An inner loop counts by its length, or once if that is not known."""
        return self._work(*loop.named("body")).plus(self._work(*loop.named("condition")))

    def _work(self, name: str) -> Work:
        total, instructions = Work(), self.computations[name]
        for each in instructions.values():
            if each.operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', each.details)
                total = total.plus(self.one_pass(each), int(trips[1]) if trips else 1)
            elif each.operation == "call":
                total = total.plus(self._work(*each.named("to_apply")))
            elif each.operation == "conditional":
                keys = "branch_computations", "true_computation", "false_computation"
                total = total.plus(max(self._work(n) for key in keys for n in each.named(key)))
            elif each.operation not in _FREE:
                read = [sum(instructions[operand].results) for operand in each.operands]
                total = total.plus(Work(each.launches or 1, self._bytes(each, read)))
        return total

    def _bytes(self, each: Instruction, read: list[int]) -> int:
        written = sum(each.results)
        if each.launches > 1:  # a step reads its workspace back, and x a second time
            return sum(read) + written + each.results[-1] + read[1]
        inner = [i for name in each.named("calls") for i in self.computations[name].values()]
        kinds = {i.operation for i in [each, *inner]}.intersection(_INDEXING)
        if kinds & {"scatter", "dynamic-update-slice"}:  # in place
            return 2 * sum(size for size in read if size not in each.results)
        return written + sum(min(size, written) if kinds else size for size in read)


def _sizes(shape: str) -> list[int]:
    return [
        math.prod(map(int, filter(None, sides.split(",")))) * int(bits or 8) // 8
        for _, bits, sides in _ARRAY.findall(shape)
    ]
