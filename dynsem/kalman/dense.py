"""Small dense matrix operations, in every lane at once."""

from __future__ import annotations

from typing import Any

from dynsem.kalman.jit import inline
from dynsem.kalman.simd import splat


@inline
def clear(out: Any, size: int) -> None:
    for i in range(size):
        out[i] = 0.0


@inline
def copy(out: Any, source: Any, size: int) -> None:
    for i in range(size):
        out[i] = source[i]


@inline
def dot(A: Any, i: int, B: Any, j: int, inner: int) -> Any:
    """(A B)[i, j]."""
    total = splat(0.0)
    for k in range(inner):
        total += A[i, k] * B[k, j]
    return total


@inline
def multiply(out: Any, A: Any, B: Any, rows: int, inner: int, columns: int) -> None:
    """out = A B."""
    for i in range(rows):
        for j in range(columns):
            out[i, j] = dot(A, i, B, j, inner)


@inline
def add_product(out: Any, base: Any, factor: Any, A: Any, B: Any, rows: int, inner: int, columns: int) -> None:
    """out = base + factor A B; `out` may be `base`."""
    for i in range(rows):
        for j in range(columns):
            out[i, j] = base[i, j] + factor * dot(A, i, B, j, inner)
