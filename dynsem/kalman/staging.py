"""Moving numbers between plain arrays and lanes.

`lanes` is (5, WIDTH): each lane's first row, length, unit and pool, and the row at which it stands.
"""

from __future__ import annotations

import math
from typing import Any

from dynsem.kalman.jit import apart, inline
from dynsem.kalman.simd import WIDTH, gather, numbers, pointer, view, where_positive
from dynsem.kalman.workspace import P1_, Rows, Sizes, mean_at

FIRST, LENGTH, UNIT, POOL, ROW = range(5)


@inline
def row_of(lanes: Any, lane: int, t: int) -> int:
    """A lane whose series has ended stays on its first row, and so restarts at every step and cannot overflow."""
    return lanes[FIRST, lane] + (t if t < lanes[LENGTH, lane] else 0)


@apart
def stage(space: Any, n: Sizes, data: Any, lanes: Any, mix: Any, begin: int, steps: int) -> None:
    """Put the data of `steps` steps on the tape, from slot 1 on."""
    y, x, restart, _, moving, source, column = data
    p, q, K = n.p, n.q, n.K
    ys, xs, L = pointer(y), pointer(x), view(space, n.mix, K)
    rows = pointer(lanes[ROW])
    for t in range(steps):
        step = mean_at(space, n, t + 1)
        for lane in range(WIDTH):
            rows[lane] = row_of(lanes, lane, begin + t)
            numbers(step.flags)[lane] = 1.0 if restart[rows[lane]] else 0.0
            numbers(step.flags)[WIDTH + lane] = 1.0 if begin + t < lanes[LENGTH, lane] else 0.0
        blank = where_positive(step.flags[1], 0.0, math.nan)
        for i in range(p):
            step.y[i] = gather(ys, rows, p, i) + blank
        for i in range(q):
            step.x[i] = gather(xs, rows, q, i)
        for j in range(n.J):
            if column[j] >= 0:
                for c in range(K):
                    step.X[j, c] = step.x[source[j]] * L[column[j], c]
                continue
            out = numbers(step.X)
            for lane in range(WIDTH):
                row = rows[lane]
                for c in range(K):
                    share = mix[lanes[POOL, lane], moving[row, -1 - column[j]], c]
                    out[(j * K + c) * WIDTH + lane] = xs[row * q + source[j]] * share


@apart
def exchange(
    tables: Any, lane_values: Any, first: Any, at: Rows, data: Any, lanes: Any, t: int, varying: bool, weights: Any,
    give: bool,
) -> None:  # fmt: skip
    """Fetch the lanes' matrices from the tables, or `give` the lanes' weighted scores to the tables and clear them.

    With `varying`, the matrices that differ by kind of step, as they are at step t; otherwise the others.
    """
    restart, kind = data[2], data[3]
    values = numbers(lane_values)
    for which in range(len(tables)):
        table = tables[which]
        units, kinds, height, width = table.shape
        if (kinds > 1) != varying:
            continue
        cells = pointer(table)
        for lane in range(WIDTH):
            row = row_of(lanes, lane, t)
            if varying and which >= P1_ and not restart[row]:
                continue
            now = kind[row, 1 if which >= P1_ else 0] if varying else 0
            base = ((lanes[UNIT, lane] if units > 1 else 0) * kinds + now) * height * width
            for e in range(first[which], first[which + 1]):
                cell = base + at.row[e] * width + at.column[e]
                if not give:
                    values[e * WIDTH + lane] = cells[cell]
                    continue
                if weights[lane] != 0.0:
                    cells[cell] += weights[lane] * values[e * WIDTH + lane]
                values[e * WIDTH + lane] = 0.0


@apart
def write_rows(out: Any, offset: int, source: Any, size: int, lanes: Any, t: int) -> None:
    values = numbers(source)
    for lane in range(WIDTH):
        if t < lanes[LENGTH, lane]:
            for i in range(size):
                out[lanes[FIRST, lane] + t, offset + i] = values[i * WIDTH + lane]
