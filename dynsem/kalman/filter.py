"""One step of the Kalman filter, taking the observed values one at a time (Durbin and Koopman, section 6.4).

K columns of means share the one covariance recursion (de Jong's augmented filter). Where a lane restarts, its state
is drawn afresh from (A1 X, P1): one step before the row if `lead`, and at the row otherwise.
"""

from __future__ import annotations

from typing import Any

from dynsem.kalman.dense import copy
from dynsem.kalman.jit import inline
from dynsem.kalman.simd import any_positive, exponent, mantissa, splat, view, where_known, where_positive
from dynsem.kalman.workspace import Cov, Matrices, Mean, Rows, Scratch, Sizes

_STILL = 4e-15


@inline
def row_times(rows: Any, i: int, column: Any, value: Any, B: Any, j: int) -> Any:
    """(A B)[i, j] for the sparse matrix A with the given rows."""
    total = splat(0.0)
    for e in range(rows[i], rows[i + 1]):
        total += value[e] * B[column[e], j]
    return total


@inline
def restart_cov(out: Any, P: Any, restart: Any, system: Matrices, n: Sizes) -> None:
    for i in range(n.m * n.m):
        out[i] = where_positive(restart, system.P1[i], P[i])


@inline
def restart_mean(out: Any, a: Any, step: Mean, system: Matrices, at: Rows, n: Sizes) -> None:
    for i in range(n.m):
        for c in range(n.K):
            out[i, c] = where_positive(step.flags[0], row_times(at.A1, i, at.column, system.value, step.X, c), a[i, c])


@inline
def transition_times(out: Any, P: Any, system: Matrices, at: Rows, n: Sizes) -> None:
    for i in range(n.m):
        for j in range(n.m):
            out[i, j] = row_times(at.T, i, at.column, system.value, P, j)


@inline
def predict_cov(P: Any, now: Cov, step: Mean, system: Matrices, at: Rows, n: Sizes, work: Scratch) -> None:
    """now.predicted = T P T' + Q."""
    restarts = any_positive(step.flags[0])
    if restarts and n.lead:
        restart_cov(work.P, P, step.flags[0], system, n)
        P = work.P
    transition_times(work.TP, P, system, at, n)
    for i in range(n.m):
        for j in range(i + 1):
            total = system.Q[i, j]
            for e in range(at.T[j], at.T[j + 1]):
                total += work.TP[i, at.column[e]] * system.value[e]
            now.predicted[i, j] = total
            now.predicted[j, i] = total
    if restarts and not n.lead:
        restart_cov(now.predicted, now.predicted, step.flags[0], system, n)


@inline
def update_cov(now: Cov, step: Mean, system: Matrices, at: Rows, n: Sizes, work: Scratch) -> None:
    """For each observed value: M = P z, F = z'M + R, gain = M / F, and P loses gain M'."""
    P, M = now.filtered, work.w
    copy(P, now.predicted, n.m * n.m)
    for i in range(n.p):
        for j in range(n.m):
            M[j] = row_times(at.Z, i, at.column, system.value, P, j)
        F = system.R[i] + row_times(at.Z, i, at.column, system.value, M, 0)
        inverse = where_known(step.y[i], 1.0 / F, 0.0)
        now.F[i] = where_known(step.y[i], F, 1.0)
        now.inverse[i] = inverse
        for j in range(n.m):
            gain = M[j] * inverse
            now.gain[i, j] = gain
            for k in range(j + 1):
                value = P[j, k] - gain * M[k]
                P[j, k] = value
                P[k, j] = value


@inline
def advance_mean(a: Any, now: Cov, step: Mean, system: Matrices, at: Rows, n: Sizes, work: Scratch) -> None:
    """a = T a + C X, and then for each observed value: v = y - D X - z'a, and a gains gain v."""
    restarts = any_positive(step.flags[0])
    if restarts and n.lead:
        restart_mean(work.a, a, step, system, at, n)
        a = work.a
    out, value = step.filtered, system.value
    for i in range(n.m):
        for c in range(n.K):
            out[i, c] = row_times(at.T, i, at.column, value, a, c) + row_times(at.C, i, at.column, value, step.X, c)
    if restarts and not n.lead:
        restart_mean(out, out, step, system, at, n)
    for i in range(n.p):
        data = step.y[i]
        for c in range(n.K):
            v = data - row_times(at.D, i, at.column, value, step.X, c) - row_times(at.Z, i, at.column, value, out, c)
            v = where_known(step.y[i], v, 0.0)
            step.v[i, c] = v
            for j in range(n.m):
                out[j, c] += now.gain[i, j] * v
            data = splat(0.0)


@inline
def add_to_sums(sums: Any, now: Cov, step: Mean, n: Sizes) -> None:
    """The likelihood's terms: the product of F as mantissa and exponent, a count of F <= 0, and the sum of v v' / F."""
    product, power, faults = sums[0], sums[1], sums[2]
    for i in range(n.p):
        product *= now.F[i]
        power += exponent(product)
        product = mantissa(product)
        faults += where_positive(now.F[i], 0.0, 1.0)
    sums[0], sums[1], sums[2] = product, power, faults
    S = view(sums, 3, n.K)
    for c in range(n.K):
        for k in range(c + 1):
            total = splat(0.0)
            for i in range(n.p):
                total += step.v[i, c] * now.inverse[i] * step.v[i, k]
            S[c, k] += total


@inline
def same_gaps(step: Mean, last: Mean, n: Sizes) -> bool:
    """Whether two steps miss the same values, and neither restarts."""
    differ = step.flags[0] + last.flags[0]
    for i in range(n.p):
        differ += where_known(step.y[i], where_known(last.y[i], 0.0, 1.0), where_known(last.y[i], 1.0, 0.0))
    return not any_positive(differ)


@inline
def stands_still(P: Any, last: Any, m: int) -> bool:
    """Whether two covariance matrices agree to rounding, in every lane."""
    for i in range(m):
        for j in range(i + 1):
            change = P[i, j] - last[i, j]
            if any_positive(change * change - _STILL * _STILL * P[i, i] * P[j, j]):
                return False
    return True
