"""Stationary covariances and exact discretisation, for many small systems at once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dynsem.kalman.dense import add_product, clear, copy
from dynsem.kalman.jit import apart, kernel
from dynsem.kalman.simd import WIDTH, any_positive, numbers, pointer, splat, transposed, view, where_positive

_MOST_DOUBLINGS = 60
_LARGEST_IN_LANES = 16


@apart
def _add(out: Any, base: Any, factor: Any, A: Any, B: Any, m: int) -> None:
    add_product(out, base, factor, A, B, m, m, m)


@apart
def _fetch(out: Any, table: Any, index: Any, block: int, size: int) -> None:
    for lane in range(WIDTH):
        at = index[min(block * WIDTH + lane, len(index) - 1)] * size
        for i in range(size):
            numbers(out)[i * WIDTH + lane] = table[at + i]


@apart
def _give(table: Any, values: Any, index: Any, block: int, size: int) -> None:
    for lane in range(min(WIDTH, len(index) - block * WIDTH)):
        for i in range(size):
            table[index[block * WIDTH + lane] * size + i] += numbers(values)[i * WIDTH + lane]


@kernel
def _doubling(T: Any, Q: Any, index: Any, m: int, limit: int, out: Any, memory: Any) -> None:
    """P = sum of T^k Q T'^k by P += A P A', A = A A; NaN where A has not vanished after `limit` doublings."""
    size, one = m * m, splat(1.0)
    A = view(pointer(memory), 0, m)
    P, M, zero = view(A, size, m), view(A, 2 * size, m), view(A, 3 * size, m)
    for block in range(-(-len(index) // WIDTH)):
        _fetch(A, pointer(T), index, block, size)
        _fetch(P, pointer(Q), index, block, size)
        norm = one
        for _ in range(limit):
            _add(M, zero, one, A, P, m)
            _add(P, P, one, M, transposed(A), m)
            _add(M, zero, one, A, A, m)
            norm = splat(0.0)
            for i in range(size):
                A[i] = M[i]
                norm += M[i] * M[i]
            if not any_positive(norm - 1e-40):
                break
        for i in range(size):
            P[i] = where_positive(2e-40 - norm, P[i], math.nan)
        _give(pointer(out), P, index, block, size)


def stationary_covariance(T: np.ndarray, Q: np.ndarray, doublings: int = 40) -> np.ndarray:
    """Solve P = T P T' + Q for (..., m, m). P is NaN where the largest root, to the power 2**doublings, is not nil."""
    if T.shape != Q.shape:
        T, Q = np.broadcast_arrays(T, Q)
    m, out = T.shape[-1], np.zeros(T.shape)
    if m > _LARGEST_IN_LANES:
        from scipy.linalg import solve_discrete_lyapunov

        for at in np.ndindex(T.shape[:-2]):
            stable = np.isfinite(T[at]).all() and np.abs(np.linalg.eigvals(T[at])).max() < 1 - 46 / 2**doublings
            out[at] = solve_discrete_lyapunov(T[at], Q[at]) if stable else np.nan
    elif m:
        index = np.arange(T.size // (m * m))
        _doubling(T.flatten(), Q.flatten(), index, m, doublings, out.ravel(), np.zeros(4 * m * m * WIDTH))
    return out


@kernel
def _flow(
    drift: Any, noise: Any, which: Any, order: Any, gaps: Any, halvings: Any, m: int, terms: int, results: Any,
    back: bool, scores: Any, memory: Any,
) -> None:  # fmt: skip
    """Taylor series for G = int exp(A s) ds and Q = int exp(A s) S exp(A' s) ds over h / 2**k, then k doublings.

    Forward, `results` (3, n, m, m) receives F = I + A G, G and Q. With `back` it holds their adjoints, and `scores`
    (2, systems, m, m) receives those of A and S.
    """
    size, one = m * m, splat(1.0)
    A = view(pointer(memory), 0, m)
    S, F, M, I, zero = (
        view(A, size, m),
        view(A, 2 * size, m),
        view(A, 3 * size, m),
        view(A, 4 * size, m),
        view(A, 5 * size, m),
    )
    dA, dS, dF, dG, dQ = (
        view(A, 6 * size, m),
        view(A, 7 * size, m),
        view(A, 8 * size, m),
        view(A, 9 * size, m),
        view(A, 10 * size, m),
    )
    step, tape = view(A, 11 * size, 1), view(A, 12 * size, m)
    for i in range(m):
        I[i, i] = 1.0
    for block in range(-(-len(order) // WIDTH)):
        _fetch(A, pointer(drift), which, block, size)
        _fetch(S, pointer(noise), which, block, size)
        _fetch(step, pointer(gaps), order, block, 1)
        doublings = halvings[block * WIDTH]
        h, last = step[0] * 0.5**doublings, terms + doublings
        clear(tape, 2 * size)
        for k in range(last):
            G, Q = view(tape, 2 * k * size, m), view(tape, (2 * k + 1) * size, m)
            new_G, new_Q = view(G, 2 * size, m), view(Q, 2 * size, m)
            if k < terms:
                _add(new_G, I, one, A, G, m)
                _add(new_Q, S, one, A, Q, m)
                _add(new_Q, new_Q, one, Q, transposed(A), m)
                for i in range(2 * size):
                    new_G[i] *= h * (1.0 / (terms - k))
            else:
                _add(F, I, one, A, G, m)
                _add(new_G, G, one, F, G, m)
                _add(M, zero, one, F, Q, m)
                _add(new_Q, Q, one, M, transposed(F), m)
        G = view(tape, 2 * last * size, m)
        if not back:
            _add(F, I, one, A, G, m)
            _give(pointer(results[0]), F, order, block, size)
            _give(pointer(results[1]), G, order, block, size)
            _give(pointer(results[2]), view(G, size, m), order, block, size)
            continue
        clear(dA, 2 * size)
        for part in range(3):
            _fetch(view(dF, part * size, m), pointer(results[part]), order, block, size)
        for k in range(last - 1, -1, -1):
            if k >= terms - 1:
                _add(dA, dA, one, dF, transposed(G), m)
                _add(dG, dG, one, transposed(A), dF, m)
            G, Q = view(tape, 2 * k * size, m), view(tape, (2 * k + 1) * size, m)
            if k >= terms:
                _add(F, I, one, A, G, m)
                _add(M, zero, one, dQ, F, m)
                _add(dF, zero, one + one, M, Q, m)
                _add(dF, dF, one, dG, transposed(G), m)
                _add(dQ, dQ, one, transposed(F), M, m)
                _add(M, dG, one, transposed(F), dG, m)
                copy(dG, M, size)
                continue
            factor = h * (1.0 / (terms - k))
            _add(dA, dA, factor, dG, transposed(G), m)
            _add(dA, dA, factor + factor, dQ, Q, m)
            _add(M, zero, factor, transposed(A), dG, m)
            copy(dG, M, size)
            _add(dS, dS, factor, I, dQ, m)
            _add(M, zero, factor, dQ, A, m)
            _add(dQ, M, one, I, transposed(M), m)
        _give(pointer(scores[0]), dA, which, block, size)
        _give(pointer(scores[1]), dS, which, block, size)


def discretise(
    drift: np.ndarray, noise: np.ndarray, gaps: np.ndarray, adjoints: np.ndarray | None = None
) -> np.ndarray:
    """For dx = (A x + u) dt + dW with Var dW = S dt: x(t + h) = F x(t) + G u + N(0, Q), exactly.

    `drift` and `noise` are (..., m, m) and broadcast with `gaps` (...). Returns F, G and Q stacked. Given the stacked
    `adjoints` of those, with that of Q symmetric, returns the adjoints of A and S.
    """
    drift, noise = np.broadcast_arrays(drift, noise)
    m, systems = drift.shape[-1], drift.shape[:-2]
    which, h = (a.flatten() for a in np.broadcast_arrays(np.arange(math.prod(systems)).reshape(systems), gaps))
    reach = np.abs(drift).sum(axis=-1).max(axis=-1).ravel()[which] * h
    halvings = np.clip(np.frexp(4 * reach)[1], 0, _MOST_DOUBLINGS).astype(np.int8)
    order = np.argsort(-halvings, kind="stable")
    terms = min(8 + 2 * m, 28) + (2 if m == 1 else 0)
    shape = (3, *np.broadcast_shapes(systems, np.shape(gaps)), m, m)
    results = np.zeros(shape) if adjoints is None else np.array(adjoints, order="C")
    scores = np.zeros((2, *drift.shape))
    memory = np.zeros((14 + 2 * (terms + int(halvings.max(initial=0)))) * m * m * WIDTH)
    _flow(
        drift.flatten(), noise.flatten(), which[order], order, h.astype(float), halvings[order], m, terms,
        results.reshape(3, -1), adjoints is not None, scores.reshape(2, -1), memory,
    )  # fmt: skip
    return results if adjoints is None else scores
