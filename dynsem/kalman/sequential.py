"""Learning the unknown coefficients of the augmented filter's columns as the data come in."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dynsem.kalman.jit import kernel


@kernel
def _learn(
    v: Any, F: Any, subject: Any, fresh: Any, mean: Any, cov: Any, flat: int, errors: Any, path: Any, work: Any
) -> None:
    """Recursive least squares with an exact diffuse start (Koopman, 1997) for the last `flat` of K coefficients.

    `work` (2K + 3, K) holds the mean, the covariance, its diffuse part, and their products with v.
    """
    n, p, K = v.shape
    M, M_flat = 2 * K + 1, 2 * K + 2
    for t in range(n):
        first = t == 0 or subject[t] != subject[t - 1]
        for i in range(K if first or fresh[t] else 0):
            if first or i >= K - flat:
                work[0, i] = mean[subject[t], i]
            for j in range(K):
                if first or max(i, j) >= K - flat:
                    work[1 + i, j] = cov[subject[t], i, j]
                work[1 + K + i, j] = 1.0 if i == j >= K - flat else 0.0
        for item in range(p + 1):
            for i in range(2 * K + 1 if item in (0, p) and len(path) else 0):
                for j in range(K):
                    path[t, min(item, 1), i, j] = work[i, j]
            if item == p or math.isnan(F[t, item]):
                continue
            error, finite, infinite, size = 0.0, F[t, item], 0.0, 0.0
            for i in range(K):
                work[M, i] = work[M_flat, i] = 0.0
                for j in range(K):
                    work[M, i] += work[1 + i, j] * v[t, item, j]
                    work[M_flat, i] += work[1 + K + i, j] * v[t, item, j]
                error += work[0, i] * v[t, item, i]
                finite += work[M, i] * v[t, item, i]
                infinite += work[M_flat, i] * v[t, item, i]
                size += v[t, item, i] ** 2 if i >= K - flat else 0.0
            diffuse = infinite > 1e-10 * size and infinite > 0
            if not diffuse:
                errors[0, t, item], errors[1, t, item] = error, finite
            for i in range(K):
                gain = work[M_flat, i] / infinite if diffuse else work[M, i] / finite
                work[0, i] -= gain * error
                for j in range(K):
                    work[1 + i, j] -= gain * work[M, j]
                    if diffuse:
                        work[1 + i, j] += (gain * finite - work[M, i]) * work[M_flat, j] / infinite
                        work[1 + K + i, j] -= gain * work[M_flat, j]


def learn(
    v: np.ndarray,
    F: np.ndarray,
    subject: np.ndarray,
    fresh: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    flat: int,
    follow: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """For errors v (n, p, K) b with variances F (n, p), NaN where missing, and each subject's prior for b.

    The last `flat` coefficients are diffuse, and anew on each `fresh` row. Returns the prediction errors and their
    variances (2, n, p), NaN while these are infinite; and with `follow` (n, 2, 1 + 2K, K) the mean, covariance and
    diffuse covariance of b before and after each row.
    """
    n, p, K = v.shape
    errors, path = np.full((2, n, p), np.nan), np.empty((n * follow, 2, 2 * K + 1, K))
    arrays = [np.array(a, order="C") for a in (v, F, subject, fresh, mean, cov)]
    _learn(*arrays, flat, errors, path, np.zeros((2 * K + 3, K)))
    return errors, path
