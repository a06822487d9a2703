"""The kernels and loops of a compiled program, read from XLA's text."""

import re
from functools import cache
from math import prod
from typing import NamedTuple

_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*)$", re.MULTILINE)
_CALLED = re.compile(
    r"(?:calls|body|condition|to_apply|true_computation|false_computation|branch_computations)=(\{.*?\}|\S+)"
)
_KERNELS = ("fusion", "custom-call", "sort", "copy")
# These only hold, pass on or partly overwrite an array, so its size says nothing of the work that is done.
_IDLE = ("parameter", "get-tuple-element", "tuple", "bitcast", "copy", "while", "conditional", "call", "fusion")
_IDLE += ("dynamic-update-slice", "scatter")

FILLS_A_CARD = 2**20  # numbers, which is five for each thread that an A100 can hold


class Loop(NamedTuple):
    name: str
    steps: int | None  # None if that depends on the data, so that the host is asked after each step
    width: int  # the largest array that a step computes, for each replicate
    reach: int  # the largest that it can read


def _largest(shapes):
    return max((prod(map(int, shape.split(","))) for shape in re.findall(r"\[([\d,]+)\]", shapes)), default=1)


def read(text, batch):
    """The number of kernels, and the loops."""
    blocks = re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    computations = {name: _INSTRUCTION.findall(body) for name, body in blocks}

    def called(rest):
        return re.findall(r"%[\w.-]+", " ".join(_CALLED.findall(rest)))

    @cache
    def width(name):
        found = [1]
        for shapes, operation, rest in computations[name]:
            found += map(width, called(rest))
            if operation not in _IDLE:
                found.append(_largest(shapes))
        return max(found)

    every = [instruction for instructions in computations.values() for instruction in instructions]
    fused = {name for _, operation, rest in every if operation == "fusion" for name in called(rest)}
    kernels = sum(step[1] in _KERNELS for name in computations.keys() - fused for step in computations[name])
    loops = []
    for shapes, _, rest in (instruction for instruction in every if instruction[1] == "while"):
        name, steps = re.search(r'op_name="(.*?)"', rest), re.search(r'known_trip_count":\{"n":"(\d+)', rest)
        sizes = max(map(width, called(rest))), _largest(shapes)
        loops.append(Loop(name[1] if name else "", steps and int(steps[1]), *(size // batch for size in sizes)))
    return kernels, loops


def serial(small, large, n):
    """Those loops of the program for `n` rows that go through the data in small steps, given those for fewer rows.

    A loop may have a length that none had before if it is a binary search, or if each step fills the card, as where
    memory bounds the resamples at once. One whose length depends on the data, as in Newton's method, must take all the
    rows at each step, if it reads them.
    """

    # A derivative goes through the same blocks as its function, but may do little in each.
    allowed = {loop.steps for loop in small} | {loop.steps for loop in large if loop.width >= FILLS_A_CARD}

    def is_serial(loop):
        if loop.steps is None:
            return loop.width < n <= loop.reach
        searches = "searchsorted" in loop.name and loop.steps <= (4 * n).bit_length()
        return loop.steps not in allowed and not searches

    return list(filter(is_serial, large))
