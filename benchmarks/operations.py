"""A count of the arithmetic in a program that XLA has compiled for a CPU.

XLA's own count takes each loop once and leaves out LAPACK. Here an `exp` counts as one operation.
"""

import functools
import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*)")
_ARITHMETIC = re.compile(
    "add|subtract|multiply|divide|negate|abs|maximum|minimum|compare|select|clamp|power"
    "|exponential.*|log.*|r?sqrt|tanh|erf|sine|cosine"
)


class _Instruction(NamedTuple):
    shape: list[int]  # of its first result
    kind: str
    rest: str


def per_iteration(text: str) -> float:
    """In one pass of the one loop whose length is not known, and all that lies outside it."""
    computations: dict[str, dict[str, _Instruction]] = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            own = computations.setdefault("" if header[1] else header[2], {})
        elif found := _INSTRUCTION.match(line):
            sizes = re.search(r"\[([\d,]*)\]", found[2] + "[]")[1]
            shape = [int(size) for size in sizes.split(",") if size]
            own[found[1]] = _Instruction(shape, found[3], found[4])
    unknown = sum(" while(" in line and "known_trip" not in line for line in text.splitlines())
    if unknown != 1:
        raise ValueError(f"The program has {unknown} loops of unknown length, and not one.")

    @functools.cache
    def total(name: str) -> float:
        return sum(cost(each, computations[name]) for each in computations[name].values())

    def cost(instruction: _Instruction, known: dict[str, _Instruction]) -> float:
        shape, kind, rest = instruction
        names = re.findall(r"%([\w.-]+)", rest)
        operands = [known[name].shape for name in names if name in known]
        called = [name for name in names if name in computations and name not in known]
        if kind == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            return int(trips[1] if trips else 1) * sum(map(total, called))
        if kind in ("fusion", "call", "conditional"):
            return max(map(total, called))
        if kind == "dot":
            axes = re.search(r"lhs_contracting_dims=\{([\d,]*)", rest)[1].split(",")
            return 2 * math.prod(shape) * math.prod(operands[0][int(a)] for a in axes if a)
        if "potrf_ffi" in rest:
            return math.prod(shape) * shape[-1] / 3
        if "trsm_ffi" in rest:
            return math.prod(shape) * operands[0][-1]
        if kind in ("reduce", "reduce-window"):
            return math.prod(operands[0])
        return math.prod(shape) if _ARITHMETIC.fullmatch(kind) else 0

    return total("")
