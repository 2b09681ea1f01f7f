"""The scores of the means of a group's subjects and shared occasions, and their covariance.

Let the units' effects have the prior N(0, S), and let the data's log-likelihood in them be g'a - a'J a / 2. Then

    u = (I + J S)^-1 g,    K = Cov u = (I + J S)^-1 J.

Neither S nor J is inverted, so both may be singular. Subjects are joined only through the occasions, so they are
eliminated one by one, and the block of K between the subjects i and j is

    P[i] if i = j,  less  F[i] V F[j]',

where V is the posterior covariance of the occasions' effects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynsem.estimate.shared.times import Sums
from dynsem.inference.overall.moments import Distribution
from dynsem.inference.overall.upper import precisions
from dynsem.model.numerics.autodiff import flip, plain


class Units:
    """The prior of some units' q effects given their outcomes, and the way back to all their r variables.

    With u and K those of the effects, the variables have the scores `of_outcomes` + `spread` u, and the covariance
    `precision` + `spread` K `spread`'.
    """

    def __init__(self, prior: Distribution, values: np.ndarray, q: int) -> None:
        """`values` (units, r) holds what the effects are measured from, and then the outcomes; NaN if missing."""
        seen = ~np.isnan(values)
        seen[:, :q] = False
        deviations = np.nan_to_num(values - prior.mean)[..., None]

        self.precision = precisions(prior.cov, seen)
        self.of_outcomes = self.precision @ deviations
        self.spread = (np.eye(values.shape[1]) - self.precision @ prior.cov)[..., :q]
        self.mean = (prior.cov @ self.of_outcomes - deviations)[:, :q]
        self.cov = prior.cov[:, :q] @ self.spread


def _by_block(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The block-diagonal matrix of the blocks (units, a, b), times a matrix (units b, k)."""
    n_units, a, b = blocks.shape
    k = matrix.shape[1]
    return (blocks @ matrix.reshape(n_units, b, k)).reshape(n_units * a, k)


class _Effects(NamedTuple):
    """For the effects alone: q of each subject, and n of all occasions."""

    of_subjects: np.ndarray  # (subjects, q, 1)
    of_times: np.ndarray  # (n, 1)
    P: np.ndarray  # (subjects, q, q)
    F: np.ndarray  # (subjects, q, n)
    K: np.ndarray  # (n, n): of the occasions


def _of_effects(sums: Sums, subjects: Units, times: Units) -> _Effects:
    A, U, J = map(plain, sums)
    own, joint = A[:, 1:, 1:], flip(U[..., 1:])
    n_subjects, q, n = joint.shape
    stacked = joint.reshape(n_subjects * q, n)

    time_mean = times.mean.reshape(n, 1)
    g_subjects = -(A[:, 1:, :1] + own @ subjects.mean + joint @ time_mean)
    g_times = -(U[..., :1].sum(axis=0) + stacked.T @ subjects.mean.reshape(-1, 1) + J @ time_mean)

    M = np.linalg.inv(np.eye(q) + own @ subjects.cov)
    F = M @ joint
    J = J - stacked.T @ (subjects.cov @ F).reshape(stacked.shape)
    g_times = g_times - stacked.T @ (subjects.cov @ M @ g_subjects).reshape(-1, 1)

    solved = np.linalg.solve(np.eye(n) + _by_block(times.cov, J).T, np.hstack([g_times, J]))
    of_times, K = solved[:, :1], solved[:, 1:]
    return _Effects(M @ g_subjects - F @ _by_block(times.cov, of_times), of_times, M @ own, F, K)


class CrossedScores:
    """Of one group. Blocks of K have the shape (units, r, units, r)."""

    def __init__(self, sums: Sums, subjects: Units, times: Units) -> None:
        effects = _of_effects(sums, subjects, times)
        n_times, r, q = times.spread.shape
        self.of_subjects = (subjects.of_outcomes + subjects.spread @ effects.of_subjects)[..., 0]
        """u (subjects, r)."""
        self.of_times = (times.of_outcomes + times.spread @ effects.of_times.reshape(n_times, q, 1))[..., 0]

        K = _by_block(times.spread, _by_block(times.spread, effects.K).T).reshape(n_times, r, n_times, r)
        K[np.arange(n_times), :, np.arange(n_times)] += times.precision
        self.among_times = K

        self._times = times
        self._P = subjects.precision + subjects.spread @ effects.P @ flip(subjects.spread)
        self._F = subjects.spread @ effects.F
        self._flat_F = self._F.reshape(self.of_subjects.size, n_times * q)
        self._unshrunk = np.eye(n_times * q) - _by_block(times.cov, effects.K)
        """I - S K of the occasions' effects, so V is this times S."""
        self._FV = _by_block(times.cov, (self._flat_F @ self._unshrunk).T).T.reshape(self._F.shape)

    @property
    def within_subjects(self) -> np.ndarray:
        """(subjects, r, r): the blocks on the diagonal."""
        return self._P - self._FV @ flip(self._F)

    def among_subjects(self, some: np.ndarray) -> np.ndarray:
        """The rows of these subjects."""
        K = -(self._FV[some] @ self._flat_F.T).reshape(len(some), self._P.shape[1], *self.of_subjects.shape)
        K[np.arange(len(some)), :, some] += self._P[some]
        return K

    def subjects_with_times(self) -> np.ndarray:
        K = _by_block(self._times.spread, (self._flat_F @ self._unshrunk).T).T
        return K.reshape(*self.of_subjects.shape, *self.of_times.shape)
