"""A lower level's moments, once the effects of shared occasions have taken some of the errors' variance.

The errors have the covariance R = I - Q Q' in place of I; see `time_effects.py`. So

    sums with the weights B   have the covariance  I - B'Q Q'B,
    a sum of products e'A e   has the mean tr(A R), and the variance 2 tr(A R A R).

Two sums of products stay uncorrelated if all subjects answer all occasions and every column has a shared part. They are
taken to be so always.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynsem.inference.overall.crossed.time_effects import Probes, TimeEffects
from dynsem.inference.overall.lower import LowerLevel
from dynsem.inference.overall.moments import InLower, Moments
from dynsem.inference.overall.upper import whitener_of

_LEFT = 0.01
"""A moment with less than this share of its variance left belongs to the time level."""


class Deflation(NamedTuple):
    """Of one level of one group. Its sums are those with the regressors, and then the products."""

    linear: np.ndarray  # (moments, sums): the weights that whiten those with the regressors
    linear_cov: np.ndarray  # (sums, sums)
    lost_mean: np.ndarray  # (products,)
    variance: np.ndarray  # (products,)

    @property
    def _kept(self) -> np.ndarray:
        return self.variance > _LEFT

    def of(self, sums: np.ndarray, is_whole: bool = False) -> np.ndarray:
        """(M, k), from changes in the sums. If `is_whole`, the products' are those of errors that had lost nothing."""
        linear, products = np.split(sums, [self.linear.shape[1]])
        sds = np.sqrt(self.variance[self._kept, None])
        return np.vstack([self.linear @ linear, products[self._kept] * (sds if is_whole else 1 / sds)])

    def applied(self, moments: Moments) -> Moments:
        n_linear = self.linear.shape[1]
        values = self.of((moments.values + np.pad(self.lost_mean, (n_linear, 0)))[:, None])[:, 0]

        mixture = moments.mixture @ self.linear_cov @ self.linear.T
        lengths = np.linalg.norm(mixture, axis=1)
        is_left = lengths**2 > _LEFT
        mixture = mixture[is_left] / lengths[is_left, None]

        kept = np.append(is_left, self._kept)
        labels = [label for label, is_kept in zip(moments.labels, kept, strict=True) if is_kept]
        n_means_lost = sum(label.op == "~1" for label in moments.labels) - sum(label.op == "~1" for label in labels)
        baseline = moments.baseline._replace(n_params=moments.baseline.n_params - n_means_lost)
        return moments._replace(values=values, labels=labels, mixture=mixture, baseline=baseline)

    def of_in_lower(self, in_lower: InLower) -> InLower:
        """For the level above this one."""
        return in_lower._replace(slopes=self.of(in_lower.slopes, is_whole=True))


def with_fewer_values(within: Moments, rank: int) -> Moments:
    """The within level's, where the effects have taken the place of so many errors.

    The fitted model's deviance has fallen by `rank` for that alone, and only the other errors count in a ratio.
    Of n errors, the baseline's deviance d so becomes

        (d - rank) (n - rank) / n.
    """
    n_values = max(0, within.n_values - rank)
    deviance = (within.baseline.deviance - rank) * n_values / max(1, within.n_values)
    return within._replace(n_values=n_values, baseline=within.baseline._replace(deviance=deviance))


def _weights(level: LowerLevel) -> tuple[np.ndarray, list[int]]:
    """(k, n, p): B on z, with all groups side by side; and how many sums each has."""
    counts = [sum(design.basis.shape[1] for design in designs) for designs in level.designs]
    weights = np.zeros((max(counts), *level.rotation.shape[:2]))
    for these, designs, count in zip(level.groups, level.designs, counts, strict=True):
        by_column = [design.basis.T[..., None] * level.rotation[these, design.column] for design in designs]
        weights[:count, these] = np.concatenate(by_column)
    return weights, counts


def deflations(level: LowerLevel, effects: TimeEffects, probes: Probes) -> list[Deflation]:
    """For each group."""
    weights, counts = _weights(level)

    found = []
    for place, (along, count) in enumerate(zip(effects.along(weights), counts, strict=True)):
        cov = np.eye(count) - along[:, :count].T @ along[:, :count]
        linear = whitener_of(cov, np.ones(count), _LEFT).weights.T
        first, second = (level.multiplied(vectors, place) for vectors in probes)
        found.append(Deflation(linear, cov, *level.products[place].deflated(first, second)))
    return found
