"""Evaluating formulas at many points.

A tape is a graph flattened into instructions on registers. One compiled loop runs every tape, so a
new circuit needs no compilation. Each instruction works on a block of points, called lanes, so that
the arithmetic is vectorised. A point's result does not depend on the others in its batch.
"""

from __future__ import annotations

import math
from itertools import accumulate

import numpy as np

from design.arrays import Floats, Ints
from design.compiled import as_contiguous_floats, kernel
from design.symbolic.graph import Graph, Node, Op, Real

# Points per instruction: enough to hide the cost of decoding it, while the registers of a large
# tape still fit the second-level cache.
_WIDEST = 512
_NARROWEST = 48
_CACHED_FLOATS = 60_000
_VECTOR_LANES = 16  # a multiple of this leaves a vectorised loop no remainder
_LINE_FLOATS = 8  # in a cache line of 64 bytes

# Rough seconds per point for plain arithmetic, and for a call into the mathematics library.
_ARITHMETIC_SECONDS = 0.5e-9
_CALL_SECONDS = 12e-9
# How many such calls each operation counts as. Our own sine and cosine are vectorised.
_CALLS = {Op.SIN: 0.25, Op.COS: 0.25, Op.EXP: 1, Op.LOG: 1, Op.ATAN2: 1, Op.LOOKUP: 1}

# pi/2 in three parts. The first two have 33 bits, so that their multiples are exact up to _WIDE.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_WIDE = 1e5  # radians. A larger angle is left to the mathematics library
# Taylor's series, which reach rounding within an eighth of a turn. The highest power comes first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))

_STORE = -1  # the instruction that copies register a to the output numbered by its target
_SINE_AND_COSINE = -2  # of register a, into the target and into register b
_TWINS = {Op.SIN: Op.COS, Op.COS: Op.SIN}


class FormulaEvaluator:
    """Formulas compiled into instructions, for fast evaluation at many points and frequencies."""

    def __init__(self, graph: Graph, outputs: list[Real]) -> None:
        nodes = graph.needed_nodes_in_evaluation_order(outputs)
        self._count = len(outputs)
        self._code, self._constants, self._registers = _compile_nodes_to_instructions(
            nodes, outputs
        )
        self._width = min(max(_CACHED_FLOATS // max(self._registers, 1), _NARROWEST), _WIDEST)
        self._width -= self._width % _VECTOR_LANES
        self._starts = np.array([0, *accumulate(len(breaks) for breaks, _ in graph.tables)])
        self._tables = as_contiguous_floats(
            np.concatenate([np.empty((2, 0)), *graph.tables], axis=1)
        )
        calls = sum([_CALLS[node.op] for node in nodes if node.op in _CALLS])
        self.cost = _ARITHMETIC_SECONDS * (len(nodes) + len(outputs)) + _CALL_SECONDS * calls

    def __call__(self, points: Floats, frequencies: Floats) -> Floats:
        """Evaluate at `points` (P, n) and `frequencies` (F,) or (P, F), giving (outputs, P, F)."""
        out = np.empty((self._count, len(points), frequencies.shape[-1]))
        if out.size:
            _run_instructions(
                self._code,
                self._constants,
                self._starts,
                self._tables,
                self._registers,
                self._width,
                as_contiguous_floats(points),
                as_contiguous_floats(frequencies if frequencies.ndim == 2 else frequencies[None]),
                out,
            )
        return out


def _compile_nodes_to_instructions(
    nodes: list[Node], outputs: list[Real]
) -> tuple[Ints, Floats, int]:
    """Translate nodes into instructions, and assign their registers.

    Returns the instructions as rows of (operation, target, a, b), the constants that fill the first
    registers, and the number of registers.
    """
    last_reader: dict[Real, Node | None] = {}
    for node in nodes:
        last_reader[node.a] = last_reader[node.b] = node
    stores: dict[Real, list[int]] = {}
    for position, output in enumerate(outputs):
        stores.setdefault(output, []).append(position)
    constants = [c for c in last_reader | stores if not isinstance(c, Node)]
    register: dict[Real, int] = {constant: index for index, constant in enumerate(constants)}
    code: list[int] = []
    for constant in constants:
        last_reader[constant] = None  # its register is never released
        for position in stores.get(constant, ()):
            code += _STORE, position, register[constant], 0

    free: list[int] = []
    count = len(constants)
    trigonometric = {(node.op, node.a): node for node in nodes if node.op in _TWINS}
    for node in nodes:
        # Targets are taken before the operands are released: a loop that writes the register it
        # reads is not vectorised.
        while len(free) < 2:
            free.insert(0, count)
            count += 1
        op, a, b = node.op, node.a, node.b
        if op not in _TWINS:
            register[node] = free.pop()
            code += op, register[node], register[a], register[b]
        elif node not in register:
            target = register[node] = free.pop()
            spare = free[-1]
            twin = trigonometric.get((_TWINS[op], a))
            if twin:
                register[twin] = free.pop()
            sine, cosine = (target, spare) if op is Op.SIN else (spare, target)
            code += _SINE_AND_COSINE, sine, register[a], cosine
        if node in stores:
            for position in stores[node]:
                code += _STORE, position, register[node], 0
            if node not in last_reader:
                free.append(register[node])
        if last_reader[a] is node:
            free.append(register[a])
        if last_reader[b] is node and b is not a:
            free.append(register[b])
    return np.fromiter(code, np.int64).reshape(-1, 4), np.array(constants, dtype=float), count


@kernel
def _sines_and_cosines(angles: Floats, sines: Floats, cosines: Floats, count: int) -> None:
    """Write the sine and cosine of the first `count` angles into `sines` and `cosines`.

    Polynomials are used because the compiler can vectorise them, unlike calls of the maths library.
    """
    wide = False
    for k in range(count):
        wide |= abs(angles[k]) > _WIDE
        n = np.floor(angles[k] * (2 / math.pi) + 0.5)
        x = angles[k] - n * _QUARTER_TURN[0] - n * _QUARTER_TURN[1] - n * _QUARTER_TURN[2]
        square = x * x
        sine = 0.0
        cosine = 0.0
        for i in range(8):
            sine, cosine = (sine + _SINE[i]) * square, (cosine + _COSINE[i]) * square
        sine = x + x * sine
        cosine = 1 + cosine
        halves = np.floor(n / 2)
        sign = 1.0 if 2 * np.floor(halves / 2) == halves else -1.0
        sines[k] = sign * (sine if 2 * halves == n else cosine)
        cosines[k] = sign * (cosine if 2 * halves == n else -sine)
    for k in range(count if wide else 0):
        if abs(angles[k]) > _WIDE:
            sines[k], cosines[k] = math.sin(angles[k]), math.cos(angles[k])


@kernel
def _allocate_cache_aligned_table(count: int, length: int) -> Floats:
    """Return an empty table of `count` rows with room for `length` floats in each.

    Every row starts on a cache line, since a vector that straddles two lines is slow to store.
    Each row takes an odd number of lines, which spreads the rows evenly over the cache.
    """
    lines = math.ceil(length / _LINE_FLOATS) | 1
    padded = lines * _LINE_FLOATS
    room = np.empty(count * padded + _LINE_FLOATS)
    first = -np.int64(room.ctypes.data // 8) % _LINE_FLOATS
    return room[first : first + count * padded].reshape(count, padded)


@kernel
def _run_instructions(
    code: Ints,
    constants: Floats,
    table_starts: Ints,
    lookup_tables: Floats,
    register_count: int,
    batch_size: int,
    points: Floats,
    frequencies: Floats,
    results: Floats,
) -> None:
    """Evaluate compiled formulas at every parameter vector and frequency, into `results`.

    `code` holds their instructions, and `points` the parameter vectors.
    """
    out = results.reshape(len(results), -1)
    total = out.shape[1]
    columns = frequencies.shape[1]
    batch_size = min(batch_size, total)
    r = _allocate_cache_aligned_table(register_count, batch_size)
    row = np.empty(batch_size, np.uint64)
    column = np.empty(batch_size, np.uint64)
    for c in range(len(constants)):
        for lane in range(batch_size):
            r[c, lane] = constants[c]
    p = f = 0
    for first in range(0, total, batch_size):
        lanes = min(batch_size, total - first)
        for k in range(lanes):
            row[k] = p
            column[k] = f
            f += 1
            if f == columns:
                p = p + 1
                f = 0
        for line in range(len(code)):
            op = code[line, 0]
            t, a, b = np.uint64(code[line, 1]), np.uint64(code[line, 2]), np.uint64(code[line, 3])
            if op == Op.MUL:
                for k in range(lanes):
                    r[t, k] = r[a, k] * r[b, k]
            elif op == Op.ADD:
                for k in range(lanes):
                    r[t, k] = r[a, k] + r[b, k]
            elif op == Op.SUB:
                for k in range(lanes):
                    r[t, k] = r[a, k] - r[b, k]
            elif op == Op.NEG:
                for k in range(lanes):
                    r[t, k] = -r[a, k]
            elif op == Op.DIV:
                for k in range(lanes):
                    r[t, k] = r[a, k] / r[b, k]
            elif op == _STORE:
                for k in range(lanes):
                    out[t, np.uint64(first + k)] = r[a, k]
            elif op == Op.INPUT:
                index = np.uint64(constants[a])
                if index < points.shape[1]:
                    for k in range(lanes):
                        r[t, k] = points[row[k], index]
                else:
                    per_point = np.uint64(len(frequencies) > 1)
                    for k in range(lanes):
                        r[t, k] = frequencies[row[k] * per_point, column[k]]
            elif op == _SINE_AND_COSINE:
                _sines_and_cosines(r[a], r[t], r[b], lanes)
            elif op == Op.EXP:
                for k in range(lanes):
                    r[t, k] = math.exp(r[a, k])
            elif op == Op.LOG:
                for k in range(lanes):
                    r[t, k] = math.log(r[a, k])
            elif op == Op.SQRT:
                for k in range(lanes):
                    r[t, k] = math.sqrt(r[a, k])
            elif op == Op.ATAN2:
                for k in range(lanes):
                    r[t, k] = math.atan2(r[a, k], r[b, k])
            elif op == Op.ABS:
                for k in range(lanes):
                    r[t, k] = abs(r[a, k])
            elif op == Op.MAX:  # a NaN is kept: it must not turn into a good-looking number
                for k in range(lanes):
                    r[t, k] = r[b, k] if r[a, k] < r[b, k] or r[b, k] != r[b, k] else r[a, k]
            elif op == Op.GATE:
                for k in range(lanes):
                    r[t, k] = r[b, k] if r[a, k] > 0 else 0.0
            elif op == Op.NONZERO:
                for k in range(lanes):
                    r[t, k] = r[b, k] if abs(r[a, k]) < r[b, k] else r[a, k]
            elif op == Op.FROZEN:
                for k in range(lanes):
                    r[t, k] = r[a, k]
            elif op == Op.FLOOR:
                for k in range(lanes):
                    r[t, k] = np.floor(r[a, k])
            elif op == Op.LOOKUP:
                table = int(constants[b])
                for k in range(lanes):
                    low, high = table_starts[table], table_starts[table + 1]
                    while high - low > 1:
                        middle = (low + high) // 2
                        if lookup_tables[0, middle] <= r[a, k]:
                            low = middle
                        else:
                            high = middle
                    r[t, k] = lookup_tables[1, low]
