"""How much less likely a level's data are with free means and variances, and nothing else.

The baseline's chi-square is the model's own plus this likelihood ratio. That puts it on the scale of lavaan's, which
the same test of the baseline's own residuals would not.
"""

from __future__ import annotations

import math

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.inference.overall.moments import Baseline, Distribution
from dynsem.inference.overall.whitening import Whitening

_MOST_STEPS = 200
_SETTLED = 1e-6
"""A change in -2 log L."""
_FLAT = 1e-9
"""The precision of a subject's mean before its first day."""


def with_day_parts(family: FamilyLikelihood) -> list[str]:
    """The columns of occasions that have a latent mean for each day."""
    days = family.compiled.days
    return [name for name in family.within.states.observed if days and name in days.within.observed]


def _sums_before(terms: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Over the earlier ones of the same owner."""
    sums = np.cumsum(terms) - terms
    return sums - sums[np.searchsorted(owner, owner)]


class _Column:
    """Its values are unrelated, but for any means of its subjects, which have a flat prior, and of its days."""

    def __init__(self, y: np.ndarray, counted: np.ndarray, day: np.ndarray, subject: np.ndarray | None) -> None:
        """Each is (n,), and the days count from 0. `subject` is None if the column has one mean for all."""
        seen = ~np.isnan(y)
        self._y = np.where(seen, y - y[counted].mean(), 0.0)
        self._counted = counted
        self._day = day
        self._subject = None if subject is None else subject[np.searchsorted(day, np.arange(day[-1] + 1))]

        self._counts_before = _sums_before(1.0 * seen, day)
        self._sums_before = _sums_before(self._y, day)
        self._day_counts = np.bincount(day, seen)
        self._day_sums = np.bincount(day, self._y)

    def _before_each_day(self, ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the day's mean, given the subject's earlier days."""
        if self._subject is None:
            return np.zeros(len(self._day_sums)), np.full(len(self._day_sums), ratio)

        shrinkage = 1 / (1 + ratio * self._day_counts)
        precision = _sums_before(shrinkage * self._day_counts, self._subject).clip(_FLAT)
        return _sums_before(shrinkage * self._day_sums, self._subject) / precision, ratio + 1 / precision

    def deviance(self, day_share: float) -> float:
        """-2 log L of the counted values but for a constant, if days hold this share of a subject's variance.

        Variances are in units of the occasions' own, which is profiled out. Let the day's mean be N(m, v) before
        the day, and let its k earlier values sum to S. The next value is then predicted with

            g = v / (1 + k v),    the mean m + g (S - k m),    and the variance 1 + g.
        """
        ratio = day_share / (1 - day_share)
        m, v = (each[self._day] for each in self._before_each_day(ratio))
        k, S = self._counts_before, self._sums_before

        # One earlier value leaves no more doubt than this, so it binds only on a subject's first, under the flat prior.
        most_doubt = 1 + 2 * ratio
        g = np.minimum(v / (1 + k * v), most_doubt)
        predicted = m + g * (S - k * m)

        errors = (self._y - predicted)[self._counted]
        factors = 1 + g[self._counted]
        with np.errstate(divide="ignore"):
            return float(np.sum(np.log(factors * np.mean(errors**2 / factors)) + 1))

    def least_deviance(self) -> float:
        from scipy.optimize import minimize_scalar

        return float(minimize_scalar(self.deviance, bounds=(0, 1), method="bounded").fun)


def within_baseline(whitening: Whitening, these: slice) -> Baseline:
    """Both likelihoods are of the values on these occasions that are not spent, each given all before it.

    With days the deviance is that of both lower levels, and the days' covariances count as parameters.
    """
    family = whitening.family
    layout, within = family.layout, family.within
    kept = ~np.isnan(layout.data.y[these]) & ~whitening.spent[these, None]
    sds = np.diagonal(whitening.band[these, 0], 0, 1, 2)
    deviance = -np.sum((2 * np.log(sds) + whitening.z[these] ** 2)[kept])

    day = np.cumsum(layout.begins_day[these]) - 1
    by_day = with_day_parts(family)
    n_params = math.comb(len(by_day) + 1, 2)
    for name, y, counted in zip(within.observed, whitening.y[these].T, kept.T, strict=True):
        if not counted.any():
            continue
        has_own_mean = name in within.linear_effects
        column = _Column(y, counted, day, layout.subject[these] if has_own_mean else None)
        deviance += column.least_deviance() if name in by_day else column.deviance(0.0)
        if name not in within.once_a_day:
            n_params += 1 if has_own_mean else 2
    return Baseline(float(deviance), n_params)


def _deviance(b: np.ndarray, seen: np.ndarray, distribution: Distribution) -> tuple[float, np.ndarray]:
    """-2 log L of b (subjects, r) but for a constant, and each subject's precision."""
    both = seen[:, None] & seen[..., None]
    cov = np.where(both, distribution.cov, np.eye(b.shape[1]))
    P = np.linalg.inv(cov) * both
    deviations = np.where(seen, b - distribution.mean, 0.0)
    return float(np.linalg.slogdet(cov)[1].sum() + np.einsum("si,sij,sj", deviations, P, deviations)), P


def between_baseline(b: np.ndarray, errors: np.ndarray, seen: np.ndarray, fitted: Distribution) -> Baseline:
    """For estimates b (subjects, r) with these covariances of their errors. It is fitted by Fisher scoring."""
    of_model, _ = _deviance(b, seen, Distribution(fitted.mean, fitted.cov + errors))
    shown = seen.any(axis=0)
    b = np.where(seen, b, 0.0)
    unseen = np.diag(~shown)
    variances = fitted.cov[0].diagonal() + fitted.mean.var(axis=0)

    best = np.inf
    for _ in range(_MOST_STEPS):
        cov = np.diag(variances) + errors
        _, P = _deviance(b, seen, Distribution(b, cov))
        mean = np.linalg.solve(P.sum(axis=0) + unseen, np.einsum("sij,sj->i", P, b))
        deviance, _ = _deviance(b, seen, Distribution(mean, cov))
        if best - deviance < _SETTLED:
            break
        best = deviance

        # Half the score, over the information. A step stops short of 0, where an outcome would have no density.
        u = np.einsum("sij,sj->si", P, b - mean)
        step = np.linalg.solve(np.sum(P**2, axis=0) + unseen, np.sum(u**2 - np.diagonal(P, 0, 1, 2), axis=0))
        variances = np.maximum(variances + step, variances / 10)
    return Baseline(min(best, deviance) - of_model, 2 * int(shown.sum()))
