"""One step of the backward pass: r and N of Durbin and Koopman, the smoothed moments, and the exact score.

With u = v / F - gain'r and D = 1 / F + gain'N gain, the scores are (u u' - D) / 2 for R, (r r' - N) / 2 for Q and P1,
r E(a[t-1])' - N T P for T, and u E(a[t])' - (gain - P N gain)' for a row of Z. No Q, R or P is inverted.
The terms in r and the terms in N are taken apart, since the latter stand still on a complete stretch.
"""

from __future__ import annotations

from typing import Any

from dynsem.kalman.dense import add_product, copy, dot, multiply
from dynsem.kalman.filter import restart_cov, restart_mean, transition_times
from dynsem.kalman.jit import apart, inline
from dynsem.kalman.simd import any_positive, splat, transposed, view, where_positive
from dynsem.kalman.workspace import Cov, Matrices, Mean, Record, Rows, Scratch, Sizes


@inline
def column_times(j: int, B: Any, k: int, system: Matrices, at: Rows) -> Any:
    """(T' B)[j, k]."""
    total = splat(0.0)
    for place in range(at.T_columns[j], at.T_columns[j + 1]):
        e = at.by_column[place]
        total += system.value[e] * B[at.row[e], k]
    return total


@inline
def _score_sparse(rows: Any, score: Any, factor: Any, r: Any, B: Any, at: Rows, n: Sizes) -> None:
    """Add factor r B' to the entries of an m-row sparse matrix."""
    for e in range(rows[0], rows[n.m]):
        score[e] += factor * dot(r, at.row[e], transposed(B), at.column[e], n.K)


@inline
def _undo_restart_mean(step: Mean, score: Matrices, at: Rows, n: Sizes, r: Any) -> None:
    restart = step.flags[0]
    _score_sparse(at.A1, score.value, restart, r, step.X, at, n)
    add_product(score.P1, score.P1, 0.5 * restart, r, transposed(r), n.m, n.K, n.m)
    for i in range(n.m * n.K):
        r[i] = where_positive(restart, 0.0, r[i])


@inline
def _undo_restart_cov(restart: Any, score: Matrices, n: Sizes, N: Any) -> None:
    for i in range(n.m * n.m):
        score.P1[i] -= 0.5 * restart * N[i]
        N[i] = where_positive(restart, 0.0, N[i])


@apart
def _shrink(out: Any, cov: Any, P: Any, N: Any, scratch: Any, m: int) -> None:
    """out = (I - P N) cov: what is left of a covariance once the later data are known."""
    multiply(scratch, N, cov, m, m, m)
    add_product(out, cov, -1.0, P, scratch, m, m, m)


@inline
def retreat_mean(
    a: Any, P: Any, now: Cov, step: Mean, system: Matrices, score: Matrices, at: Rows, n: Sizes, work: Scratch,
    out: Record,
) -> None:  # fmt: skip
    """Carry work.r from the filtered state of this step to (a, P), that of the step before."""
    r, m, K = work.r, n.m, n.K
    add_product(out.now, step.filtered, 1.0, now.filtered, r, m, m, K)
    for i in range(n.p - 1, -1, -1):
        for c in range(K):
            u = step.v[i, c] * now.inverse[i] - dot(now.gain, i, r, c, m)
            out.u[i, c] = u
            score.R[i] += 0.5 * u * u
            for e in range(at.Z[i], at.Z[i + 1]):
                score.value[e] += u * out.now[at.column[e], c]
                r[at.column[e], c] += system.value[e] * u
            for e in range(at.D[i], at.D[i + 1]):
                score.value[e] += u * step.X[at.column[e], c]
    restarts = any_positive(step.flags[0])
    if restarts and n.lead:
        restart_mean(work.a, a, step, system, at, n)
        restart_cov(work.P, P, step.flags[0], system, n)
        a, P = work.a, work.P
    elif restarts:
        _undo_restart_mean(step, score, at, n, r)
    copy(out.r, r, m * K)
    for j in range(m):
        for c in range(K):
            r[j, c] = column_times(j, out.r, c, system, at)
    add_product(out.before, a, 1.0, P, r, m, m, K)
    add_product(score.Q, score.Q, 0.5, out.r, transposed(out.r), m, K, m)
    _score_sparse(at.T, score.value, 1.0, out.r, out.before, at, n)
    _score_sparse(at.C, score.value, 1.0, out.r, step.X, at, n)
    if restarts and n.lead:
        _undo_restart_mean(step, score, at, n, r)


@inline
def retreat_cov(
    before: Any, now: Cov, step: Mean, system: Matrices, score: Matrices, at: Rows, n: Sizes, work: Scratch,
    out: Record, times: float, smooth: bool,
) -> None:  # fmt: skip
    """Carry work.N back to the step before, whose filtered covariance is `before`; the score counts `times` over."""
    N, P, w, m = work.N, work.P, work.w, n.m
    copy(P, now.filtered, m * m)
    if smooth:
        _shrink(out.V, P, P, N, work.M, m)
    for i in range(n.p - 1, -1, -1):
        gain = view(now.gain, i * m, 1)
        D = now.inverse[i]
        for j in range(m):
            value = dot(N, j, gain, 0, m)
            w[j] = value
            D += gain[j] * value
        out.D[i] = D
        score.R[i] -= 0.5 * times * D
        for e in range(at.Z[i], at.Z[i + 1]):
            score.value[e] -= times * (gain[at.column[e]] - dot(P, at.column[e], w, 0, m))
        # N - z w' - w z' + D z z' is N - z w' - w z' once w has lost D z / 2.
        for e in range(at.Z[i], at.Z[i + 1]):
            w[at.column[e]] -= 0.5 * D * system.value[e]
        for e in range(at.Z[i], at.Z[i + 1]):
            k, z = at.column[e], system.value[e]
            for j in range(m):
                N[k, j] -= z * w[j]
                N[j, k] -= z * w[j]
        for j in range(m):
            M = gain[j] * now.F[i]
            for k in range(m):
                P[j, k] += M * gain[k]
    restarts = any_positive(step.flags[0])
    if restarts and n.lead:
        restart_cov(P, before, step.flags[0], system, n)
        before = P
    elif restarts:
        _undo_restart_cov(step.flags[0], score, n, N)
    for i in range(m * m):
        out.N[i] = N[i]
        score.Q[i] -= 0.5 * times * N[i]
    transition_times(work.TP, before, system, at, n)
    for e in range(at.T[0], at.T[m]):
        score.value[e] -= times * dot(N, at.row[e], work.TP, at.column[e], m)
    for j in range(m):
        for k in range(m):
            work.M[k, j] = column_times(j, N, k, system, at)
    for j in range(m):
        for k in range(j + 1):
            value = column_times(j, work.M, k, system, at)
            N[j, k] = value
            N[k, j] = value
    if smooth:
        _shrink(out.lagged, work.TP, now.predicted, out.N, work.M, m)
        _shrink(out.V_before, before, before, N, work.M, m)
    if restarts and n.lead:
        _undo_restart_cov(step.flags[0], score, n, N)


@apart
def add_moments(moments: Any, centre: Any, step: Mean, known: Record, n: Sizes, z: Any) -> None:
    """Add E z z' for z = (a[t], a[t-1], x[t]) - centre: to the first matrix where the row has a transition, else to the
    second. Only lower triangles are kept."""
    m, size = n.m, 2 * n.m + n.q
    live = step.flags[1]
    fresh = live * step.flags[0] * (1 - n.lead)
    for part in range(2 if any_positive(fresh) else 1):
        out, weight = view(moments, part * size * size, size), fresh if part else live - fresh
        for c in range(n.K):
            for i in range(m):
                z[i], z[m + i] = known.now[i, c], known.before[i, c]
            if c == 0:
                copy(view(z, 2 * m, 1), step.x, n.q)
                for i in range(size):
                    z[i] -= centre[i]
            for i in range(2 * m if c else size):
                value = weight * z[i]
                for j in range(i + 1):
                    out[i, j] += value * z[j]
        for i in range(m):
            for j in range(m):
                out[i, j] += weight * known.V[i, j]
                out[m + i, j] += weight * known.lagged[j, i]
                out[m + i, m + j] += weight * known.V_before[i, j]
