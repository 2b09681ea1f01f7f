"""The shared occasions and the subjects of a family with a time level: their priors, regressors and pairs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood, Prior
from dynsem.estimate.shared.times import TimeIntegral
from dynsem.inference.implied.process import product_name
from dynsem.inference.overall.baseline import between_baseline
from dynsem.inference.overall.crossed.scores import CrossedScores
from dynsem.inference.overall.moments import Baseline, Distribution, Label, Moments
from dynsem.inference.overall.regressors import is_shared, new_part, own_regressors, regressors_of_days
from dynsem.inference.overall.upper import (
    Whitener,
    centred_regressors,
    labels_of_means,
    precisions,
    scoring_step,
    upper_srmr,
)
from dynsem.inference.overall.whitening import continues
from dynsem.model.equations.structure import Between
from dynsem.model.levels import BETWEEN, TIME, Level
from dynsem.model.numerics.autodiff import plain
from dynsem.model.table import Var

_UNSEEN = 1e-9
"""A unit's variable tells nothing if its score has less than this share of the largest variance."""
_RIDGE = 1e-7
"""Keeps a unit's information invertible where it cannot tell two effects apart."""


class Pairs(NamedTuple):
    """The places of units that are some lag apart."""

    later: np.ndarray
    earlier: np.ndarray


class CrossedLevel:
    """One group's occasions, or its subjects. Its sums are those of the means, and then the products."""

    def __init__(
        self,
        group: int,
        level: Level,
        names: Sequence[str],
        prior: Distribution,
        regressors: dict[Var, np.ndarray],
        pairs: Sequence[Pairs],
    ) -> None:
        """The `regressors` are centred, and the `pairs` those of each lag from 0."""
        self._group = group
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

    def sums(self, scores: CrossedScores, sign: float = 1.0) -> np.ndarray:
        """Of `sign` times u."""
        products = []
        for pairs in self.pairs:
            u, K = self._scores(scores, pairs)
            products.append(u[pairs.later].T @ u[pairs.earlier] - K.sum(axis=0))
        return np.append(sign * u.T @ self.x, np.array(products)[self.is_product])

    def moments(
        self, scores: CrossedScores, information: np.ndarray, values: np.ndarray, whitener: Whitener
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

        n_own = sum(label.op == "~1" or (label.lhs == label.rhs and not label.lag) for label in labels)
        baseline = Baseline(self._baseline_deviance(u, K, seen), n_own)
        srmr = self._srmr(scores, information, has_pairs=counts.sum(axis=(1, 2)) > 0)
        n = int(seen.any(axis=1).sum())
        return Moments(
            self._group, self._level, values, labels, whitener.mixture, baseline, n, int(seen.sum()), srmr=srmr
        )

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
        excess[self.is_product] = scoring_step(information[products, products], self.sums(scores)[products])
        excess[0] += excess[0].T
        return upper_srmr(self._prior.cov[0], excess[has_pairs]) if has_pairs.any() else np.nan


def _of_shown(prior: Prior, equations: Between, names: Sequence[str]) -> Distribution:
    """Without the level's factors."""
    places = np.array([equations.names.index(name) for name in names], np.intp)
    mean, cov = map(plain, prior.everything)
    return Distribution(mean[:, places, 0], cov[:, places[:, None], places])


def _named(equations: Between, predictors: np.ndarray) -> dict[Var, np.ndarray]:
    names = (Var(product_name(each.regressors)) for each in equations.inputs)
    return dict(zip(names, centred_regressors(predictors[..., 0]).T, strict=True))


class Member:
    """One family of the integral over a time level. Whatever comes in twos is of the times, and then the subjects."""

    def __init__(self, integral: TimeIntegral, place: int) -> None:
        self.wide = wide = integral.wide[place]
        self.time_level = level = integral.levels[place]
        self.forms = integral.forms[place]
        self.known = functools.partial(integral.known, place)

        effects = wide.within.linear_effects
        self.n_effects = len(level.effects), len(effects)
        self._names = (
            [*level.effects, *level.equations.outcomes],
            [*effects, *(wide.between.outcomes if wide.between else ())],
        )

    def units(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of one group."""
        return np.flatnonzero(self.time_level.group_place == place), np.flatnonzero(
            self.wide.layout.group_place == place
        )

    def priors(self, values: np.ndarray) -> tuple[Distribution, Distribution]:
        """From values (groups, slots)."""
        level, wide = self.time_level, self.wide
        of_times = _of_shown(level.prior(values), level.equations, self._names[0])
        if wide.between:
            return of_times, _of_shown(wide.prior(values), wide.between, self._names[1])
        n = len(wide.layout.subjects)
        return of_times, Distribution(np.zeros((n, 0)), np.zeros((n, 0, 0)))

    def with_outcomes(self, priors: Sequence[Distribution]) -> list[np.ndarray]:
        """(units, r): the effects' prior means, and then the outcomes."""
        layout = self.wide.layout
        outcomes = self.time_level.outcomes, layout.outcomes if self.wide.between else priors[1].mean
        parts = zip(priors, self.n_effects, outcomes, strict=True)
        return [np.hstack([prior.mean[:, :q], own]) for prior, q, own in parts]

    def measured_from(self, priors: Sequence[Distribution]) -> FamilyLikelihood:
        """The wide family, with the effects' references at these means."""
        layout, now = self.wide.layout, self.forms.now
        of_subjects = priors[1].mean[layout.series_subject, : self.n_effects[1]]
        family = self.wide.with_reference(slice(1, layout.subject_width), of_subjects)
        return family.with_reference(now.places, priors[0].mean[now.time, now.effect])

    def _pairs_of_times(self, times: np.ndarray, lags: int) -> list[Pairs]:
        """They never cross a night."""
        occasions = self.time_level.occasions
        day = occasions.panel.day[occasions.example[self.time_level.times[times]]]
        same_day = continues(np.append(True, day[1:] != day[:-1]), lags)
        return [Pairs(earlier + lag, earlier) for lag, earlier in enumerate(map(np.flatnonzero, same_day.T))]

    def _shared_regressors(self, times: np.ndarray) -> dict[Var, np.ndarray]:
        """Those of the lower levels that all subjects of an occasion have in common."""
        level, layout = self.time_level, self.wide.layout
        answered = np.isin(level.of_occasion, times) & ~np.isnan(layout.data.y).all(axis=1)
        time = level.of_occasion[answered] - times[0]

        day = np.cumsum(layout.begins_day) - 1
        of_days = {product: values[day] for product, values in regressors_of_days(self.wide).items()}

        shared = {}
        for product, values in (of_days | own_regressors(self.wide)).items():
            values = values[answered]
            if np.ptp(values) > 0 and is_shared(values, time):
                of_times = np.zeros(len(times))
                of_times[time] = values - values.mean()
                shared[product[0] if len(product) == 1 else Var(product_name(product))] = of_times
        return shared

    def _regressors_of_times(self, times: np.ndarray, pairs: Sequence[Pairs]) -> dict[Var, np.ndarray]:
        """With whatever their earlier values add."""
        level = self.time_level
        own = self._shared_regressors(times) | _named(level.equations, level.predictors[times])
        x = np.column_stack(list(own.values()))

        regressors = dict(own)
        for var, values in own.items():
            for lag, (later, earlier) in enumerate(pairs[1:], var.lag + 1):
                shifted = np.full(len(times), np.nan)
                shifted[later] = values[earlier]
                if (new := new_part(shifted, x, ~np.isnan(shifted))) is not None:
                    regressors.setdefault(var.at(lag), new)
        return regressors

    def levels(self, place: int, priors: Sequence[Distribution], lags: int) -> tuple[CrossedLevel, CrossedLevel]:
        """Of one group."""
        wide, group = self.wide, int(self.wide.groups[place])
        times, subjects = units = self.units(place)
        of_times, of_subjects = (Distribution(p.mean[u], p.cov[u]) for p, u in zip(priors, units, strict=True))

        pairs = self._pairs_of_times(times, lags)
        time = CrossedLevel(group, TIME, self._names[0], of_times, self._regressors_of_times(times, pairs), pairs)

        every = np.arange(len(subjects))
        x = _named(wide.between, wide.layout.predictors[subjects]) if wide.between else {Var(""): np.ones(len(every))}
        return time, CrossedLevel(group, BETWEEN, self._names[1], of_subjects, x, [Pairs(every, every)])
