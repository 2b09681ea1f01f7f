"""The between level's moments: the scores of its saturated model.

A subject's own data give an estimate b of its effects, with a covariance V, that is independent of its recursive
residuals. With its outcomes appended, for which V is 0,

    b ~ N(mean, cov + V),    P = (cov + V)^-1,    u = P (b - mean).

The score of the mean's coefficients is then u x', for the subject's regressors x, and that of cov is (u u' - P) / 2.
"""

from __future__ import annotations

import numpy as np

from dynsem.inference.implied.process import product_name
from dynsem.inference.overall.baseline import between_baseline
from dynsem.inference.overall.moments import Distribution, Label, Moments, Terms, along_diagonal
from dynsem.inference.overall.upper import (
    centred_regressors,
    labels_of_means,
    precisions,
    scoring_step,
    upper_srmr,
    whitener_of,
)
from dynsem.inference.overall.whitening import Estimates, Whitening
from dynsem.model.levels import BETWEEN
from dynsem.model.numerics.autodiff import plain
from dynsem.model.table import Var


class _Scores:
    """Of one group: those of the r x J coefficients, and then those of the covariances on and above the diagonal."""

    def __init__(self, P: np.ndarray, x: np.ndarray) -> None:
        self.P = P
        self.x = x
        self.i, self.j = i, j = np.triu_indices(P.shape[1])

        size = P.shape[1] * x.shape[1]
        of_means = np.einsum("sab,sj,sk->ajbk", P, x, x, optimize=True).reshape(size, size)
        pairs = np.tensordot(P, P, (0, 0))
        self.of_covariances = pairs[i[:, None], i, j[:, None], j] + pairs[i[:, None], j, j[:, None], i]
        self.whitener = whitener_of(along_diagonal(of_means, self.of_covariances))

    def whitened(self, deviations: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """(subjects, M), from b - mean (subjects, r), and from its square less cov + V (subjects, r, r)."""
        of_means = self.P @ deviations[..., None] * self.x[:, None]
        of_covariances = (self.P @ excess @ self.P)[:, self.i, self.j]
        return np.hstack([of_means.reshape(len(deviations), -1), of_covariances]) @ self.whitener.weights

    def covariance_step(self, excess: np.ndarray) -> np.ndarray:
        """(r, r): one step of Fisher scoring towards the saturated model's cov."""
        score = (self.P @ excess @ self.P).sum(axis=0)[self.i, self.j]
        step = np.zeros(self.P.shape[1:])
        step[self.i, self.j] = scoring_step(self.of_covariances, score)
        return step + step.T


class BetweenMoments:
    """Of one family."""

    def __init__(self, whitening: Whitening, values: np.ndarray) -> None:
        self._family = family = whitening.family
        layout, between = family.layout, family.between
        assert between
        self._names = [*family.within.linear_effects, *between.outcomes]
        self._places = np.array([between.names.index(name) for name in self._names], np.intp)
        self._regressors = [Var(product_name(each.regressors)) for each in between.inputs]
        self._groups = [np.flatnonzero(layout.group_place == place) for place in range(len(family.groups))]

        own = self._padded(whitening.effects, 0)
        self._errors = own.cov
        self.prior = self._prior(values)
        self._b = np.hstack([family.effects_reference, layout.outcomes]) + own.mean

        answered = np.add.reduceat(layout.counts, layout.subject_first_series) > 0
        self._seen = ~np.isnan(self._b)
        self._seen[:, : len(family.within.linear_effects)] = answered[:, None]

        cov = self.prior.cov + own.cov
        self._deviations = np.where(self._seen, self._b - self.prior.mean, 0.0)
        self._excess = self._deviations[:, None] * self._deviations[..., None] - cov
        P = precisions(cov, self._seen)
        self._scores = [_Scores(P[these], centred_regressors(layout.predictors[these, :, 0])) for these in self._groups]

    def _prior(self, values: np.ndarray) -> Distribution:
        mean, cov = map(plain, self._family.prior(values).everything)
        return Distribution(mean[:, self._places, 0], cov[:, self._places[:, None], self._places])

    def _padded(self, effects: Estimates | None, which: int) -> Distribution:
        """With zeros for the outcomes."""
        n, r = len(self._family.layout.subjects), len(self._names)
        mean, cov = np.zeros((n, r)), np.zeros((n, r, r))
        if effects:
            q = effects.mean.shape[-1]
            mean[:, :q] = effects.mean[which]
            cov[:, :q, :q] = effects.cov[which]
        return Distribution(mean, cov)

    def terms(self, place: int) -> Terms:
        these = self._groups[place]
        values = self._scores[place].whitened(self._deviations[these], self._excess[these])
        return Terms(values, 1.0 * self._seen[these].any(axis=1))

    def moments(self, place: int) -> Moments:
        these, scores, names = self._groups[place], self._scores[place], self._names
        seen = self._seen[these]
        counts = seen.T.astype(int) @ seen

        labels = labels_of_means(names, self._regressors, seen)
        labels += [
            Label(names[i], "~~", names[j], 0, int(counts[i, j])) for i, j in zip(scores.i, scores.j, strict=True)
        ]
        labels = [label for label, informed in zip(labels, scores.whitener.informed, strict=True) if informed]

        fitted = Distribution(self.prior.mean[these], self.prior.cov[these])
        baseline = between_baseline(self._b[these], self._errors[these], seen, fitted)
        terms = self.terms(place)
        group, mixture = int(self._family.groups[place]), scores.whitener.mixture
        n = int(terms.sizes.sum())
        values = terms.values.sum(axis=0)
        return Moments(group, BETWEEN, values, labels, mixture, baseline, n, int(seen.sum()), srmr=self._srmr(place))

    def changes(self, values: np.ndarray, moved: Estimates | None, which: int) -> list[np.ndarray]:
        """For each group (M,): the moments' expectations, had the data come from slightly other values.

        `moved`, at the place `which`, holds the estimates that those values give from the fitted model's E y. It is
        None if they leave the within level as it is.
        """
        prior = self._prior(values)
        d_mean, d_cov = prior.mean - self.prior.mean, prior.cov - self.prior.cov
        if moved:
            own = self._padded(moved, which)
            d_mean -= own.mean
            d_cov += own.cov - self._errors

        pairs = zip(self._scores, self._groups, strict=True)
        return [scores.whitened(d_mean[these], d_cov[these]).sum(axis=0) for scores, these in pairs]

    def _srmr(self, place: int) -> float:
        these = self._groups[place]
        return upper_srmr(self.prior.cov[these[0]], self._scores[place].covariance_step(self._excess[these])[None])
