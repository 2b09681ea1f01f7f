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
from dynsem.inference.overall.whitening import Estimates, Whitening
from dynsem.model.levels import BETWEEN
from dynsem.model.numerics.autodiff import flip, plain

_NO_INFORMATION = 1e-11
"""Of an eigenvalue of the scores' correlations."""


def _precisions(cov: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(subjects, r, r): the inverse among what is seen, and 0 elsewhere."""
    both = seen[:, None] & seen[..., None]
    return np.linalg.inv(np.where(both, cov, np.eye(seen.shape[1]))) * both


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
        information = along_diagonal(of_means, self.of_covariances)

        self.informed = information.diagonal() > 0
        sds = np.sqrt(np.where(self.informed, information.diagonal(), 1.0))
        sizes, vectors = np.linalg.eigh(information / sds / sds[:, None])
        distinct = sizes > _NO_INFORMATION
        self.mixture = vectors[:, distinct] * np.sqrt(sizes[distinct])
        self._whitener = vectors[:, distinct] / np.sqrt(sizes[distinct]) / sds[:, None]

    def whitened(self, deviations: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """(subjects, M), from b - mean (subjects, r), and from its square less cov + V (subjects, r, r)."""
        of_means = self.P @ deviations[..., None] * self.x[:, None]
        of_covariances = (self.P @ excess @ self.P)[:, self.i, self.j]
        return np.hstack([of_means.reshape(len(deviations), -1), of_covariances]) @ self._whitener

    def covariance_step(self, excess: np.ndarray) -> np.ndarray:
        """(r, r): one step of Fisher scoring towards the saturated model's cov."""
        sds = np.sqrt(self.of_covariances.diagonal())
        sds = np.where(sds > 0, sds, 1.0)
        score = (self.P @ excess @ self.P).sum(axis=0)[self.i, self.j] / sds
        upper = np.linalg.lstsq(self.of_covariances / sds / sds[:, None], score, rcond=_NO_INFORMATION)[0] / sds

        step = np.zeros(self.P.shape[1:])
        step[self.i, self.j] = upper
        return step + step.T


class BetweenMoments:
    """Of one family."""

    def __init__(self, whitening: Whitening, values: np.ndarray) -> None:
        self._family = family = whitening.family
        layout, between = family.layout, family.between
        assert between
        self._names = [*family.within.linear_effects, *between.outcomes]
        self._places = np.array([between.names.index(name) for name in self._names], np.intp)
        self._regressors = [product_name(each.regressors) for each in between.inputs]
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
        P = _precisions(cov, self._seen)
        self._scores = [_Scores(P[these], self._centred_regressors(these)) for these in self._groups]

    def _centred_regressors(self, these: np.ndarray) -> np.ndarray:
        x = np.nan_to_num(self._family.layout.predictors[these, :, 0])
        x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) * (np.ptp(x[:, 1:], axis=0) > 0)
        return x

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

        labels = [
            Label(name, "~" if regressor else "~1", regressor, 0, int(counts[i, i]))
            for i, name in enumerate(names)
            for regressor in self._regressors
        ]
        labels += [
            Label(names[i], "~~", names[j], 0, int(counts[i, j])) for i, j in zip(scores.i, scores.j, strict=True)
        ]
        labels = [label for label, informed in zip(labels, scores.informed, strict=True) if informed]

        fitted = Distribution(self.prior.mean[these], self.prior.cov[these])
        baseline = between_baseline(self._b[these], self._errors[these], seen, fitted)
        terms = self.terms(place)
        group, mixture = int(self._family.groups[place]), scores.mixture[scores.informed]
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
        """Of the correlations, given the regressors. A variance that is not positive on both sides has none."""
        these, scores = self._groups[place], self._scores[place]
        implied = self.prior.cov[these[0]]
        both = np.array([implied, implied + scores.covariance_step(self._excess[these])])

        variances = np.diagonal(both, 0, 1, 2)
        varies = np.flatnonzero((variances > 0).all(axis=0))
        sds = np.sqrt(variances[:, varies, None])
        fitted, observed = (both[:, varies[:, None], varies] / sds / flip(sds)).clip(-1, 1)
        residuals = (observed - fitted)[np.triu_indices(len(varies))]
        return float(np.sqrt(np.mean(residuals**2))) if len(varies) else np.nan
