"""The sums of scores that test one group's time level or between level, and that level's baseline and SRMR."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynsem.inference.overall.baseline import between_baseline
from dynsem.inference.overall.crossed.scores import CrossedScores
from dynsem.inference.overall.moments import Baseline, Distribution, Label, Moments
from dynsem.inference.overall.upper import (
    Whitener,
    labels_of_means,
    precisions,
    scoring_step,
    upper_srmr,
)
from dynsem.model.levels import TIME, Level
from dynsem.model.table import Var

_UNSEEN = 1e-9
"""A unit's variable tells nothing if its score has less than this share of the largest variance."""
_RIDGE = 1e-7
"""Keeps a unit's information invertible where it cannot tell two effects apart."""


class Pairs(NamedTuple):
    """The places of units that are some lag apart."""

    later: np.ndarray
    earlier: np.ndarray


class Comparisons(NamedTuple):
    """What the scores of some units are multiplied by."""

    regressors: dict[Var, np.ndarray]
    """Each is centred, but for the constant."""
    pairs: Sequence[Pairs]
    """For each lag from 0."""


class LevelSums:
    """Of one group's occasions, or of its subjects: the sums with the regressors, and then the products."""

    def __init__(self, level: Level, names: Sequence[str], prior: Distribution, comparisons: Comparisons) -> None:
        regressors, pairs = comparisons
        self._level = level
        self._names = names
        self._prior = prior
        self._regressors = list(regressors)
        self.x = np.column_stack(list(regressors.values()))
        self.pairs = pairs
        self.n_means = len(names) * len(regressors)

        self.is_product = np.ones((len(pairs), len(names), len(names)), bool)
        self.is_product[0] = np.triu(self.is_product[0])

    def _scores(self, scores: CrossedScores, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """u of all units, and K (pairs, r, r) of the pairs."""
        if self._level == TIME:
            return scores.of_times, scores.among_times[pairs.later, :, pairs.earlier]
        return scores.of_subjects, scores.within_subjects

    def values(self, scores: CrossedScores, sign: float = 1.0) -> np.ndarray:
        """Of `sign` times u."""
        products = []
        for pairs in self.pairs:
            u, K = self._scores(scores, pairs)
            products.append(u[pairs.later].T @ u[pairs.earlier] - K.sum(axis=0))
        return np.append(sign * u.T @ self.x, np.array(products)[self.is_product])

    def moments(
        self, group: int, scores: CrossedScores, information: np.ndarray, values: np.ndarray, whitener: Whitener
    ) -> Moments:
        """From the covariance of the sums, and the `values` that the `whitener` made of them."""
        u, K = self._scores(scores, self.pairs[0])
        variances = np.diagonal(K, 0, 1, 2)
        seen = variances > _UNSEEN * variances.max(axis=0)

        counts = np.array([seen[later].T.astype(int) @ seen[earlier] for later, earlier in self.pairs])
        labels = labels_of_means(self._names, self._regressors, seen)
        for lag, i, j in np.argwhere(self.is_product).tolist():
            labels.append(Label(self._names[i], "~~", self._names[j], lag, int(counts[lag, i, j])))
        labels = [label for label, informed in zip(labels, whitener.informed, strict=True) if informed]

        n_own = sum(label.is_in_baseline for label in labels)
        baseline = Baseline(self._baseline_deviance(u, K, seen), n_own)
        srmr = self._srmr(scores, information, has_pairs=counts.sum(axis=(1, 2)) > 0)
        n = int(seen.any(axis=1).sum())
        return Moments(group, self._level, values, labels, whitener.mixture, baseline, n, int(seen.sum()), srmr=srmr)

    def _baseline_deviance(self, u: np.ndarray, K: np.ndarray, seen: np.ndarray) -> float:
        """Each unit is taken given all others. Its estimate is then K^-1 u off its mean, with the covariance K^-1."""
        cov = precisions(K * (1 + _RIDGE * np.eye(u.shape[1])), seen)
        estimates = self._prior.mean + (cov @ u[..., None])[..., 0]

        sizes, vectors = np.linalg.eigh((cov - self._prior.cov) * (seen[:, None] & seen[..., None]))
        errors = vectors * sizes.clip(0)[:, None] @ vectors.swapaxes(1, 2)
        return between_baseline(estimates, errors, seen, self._prior).deviance

    def _srmr(self, scores: CrossedScores, information: np.ndarray, has_pairs: np.ndarray) -> float:
        products = slice(self.n_means, None)
        excess = np.zeros(self.is_product.shape)
        excess[self.is_product] = scoring_step(information[products, products], self.values(scores)[products])
        excess[0] += excess[0].T
        return upper_srmr(self._prior.cov[0], excess[has_pairs]) if has_pairs.any() else np.nan
