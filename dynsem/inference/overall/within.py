"""The within level's moments: the errors' products with the regressors, and with each other at lags 0 to L."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from dynsem.inference.overall.baseline import within_baseline
from dynsem.inference.overall.moments import Moments, Terms, along_diagonal
from dynsem.inference.overall.products import Products
from dynsem.inference.overall.regressors import Designs
from dynsem.inference.overall.whitening import Whitening, continues
from dynsem.model.levels import WITHIN
from dynsem.model.numerics.autodiff import flip


def _rotations(root: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(n, p, p): from the errors of a Cholesky root to those of the symmetric root of their correlations.

    Those do not depend on the order of the columns, and each is as near as can be to its own column's error.
    """
    identity = np.eye(root.shape[-1])
    root = np.where(kept[:, None] & kept[..., None], root, identity)
    left, _, right = np.linalg.svd(root / np.linalg.norm(root, axis=-1, keepdims=True))
    return left @ right * (kept[:, None] & kept[..., None])


def _inverse_band(band: np.ndarray) -> np.ndarray:
    """(n, L + 1, p, p): the weight of y[t - g] in z[t], by forward substitution."""
    n = len(band)
    inverse = np.zeros(band.shape)
    inverse[:, 0] = np.linalg.inv(band[:, 0])
    for lag in range(1, min(n, band.shape[1])):
        reached = sum(inverse[lag:, g] @ band[: n - lag, lag - g] for g in range(lag))
        inverse[lag:, lag] = -reached @ inverse[: n - lag, 0]
    return inverse


class WithinMoments:
    """Of one family. A group's moments are those of the regressors, column by column, and then the products."""

    def __init__(self, whitening: Whitening) -> None:
        family = whitening.family
        layout = family.layout
        self._whitening = whitening
        lags = whitening.lags
        self._names = family.within.observed
        edges = np.searchsorted(layout.group_place[layout.subject], np.arange(len(family.groups) + 1))
        self.groups = list(itertools.starmap(slice, itertools.pairwise(edges)))
        """The occasions of each."""

        of_occasions = ~np.isin(self._names, family.within.once_a_day)
        self._kept = ~np.isnan(layout.data.y) & ~whitening.spent[:, None] & of_occasions
        self._same_series = continues(layout.begins_day, lags)
        self.rotation = _rotations(whitening.band[:, 0], self._kept)
        """(n, p, p): from z to the errors of which the moments are made."""
        self._z = self._rotated(whitening.z)

        self._inverse = self.rotation[:, None] @ _inverse_band(whitening.band)
        for lag in range(1, lags + 1):
            self._inverse[:, lag] *= np.roll(self._same_series[:, lag], lag)[:, None, None]

        p = len(self._names)
        every_pair = np.ones((p, p), bool)
        self.products = [
            Products(self._z[these], self._kept[these], self._same_series[these], every_pair) for these in self.groups
        ]

        designs = Designs(whitening)
        self.designs = [
            [designs.of(column, these, self._kept[these, column]) for column in range(p)] for these in self.groups
        ]

    def _rotated(self, z: np.ndarray) -> np.ndarray:
        """(..., n, p): each error as near as can be to its own column's; 0 where this level leaves it out."""
        return (self.rotation @ z[..., None])[..., 0]

    def multiplied(self, z: np.ndarray, place: int) -> np.ndarray:
        """(k, occasions, p): what a group's products are made of, from z (k, n, p)."""
        these = self.groups[place]
        return np.einsum("nij,knj->kni", self.rotation[these], z[:, these], optimize=True)

    def response_to_a_day(self) -> np.ndarray:
        """(n, p): how far each rotated error moves if its column rises by 1 all day, as far back as the band
        reaches."""
        return np.einsum("ngjj->nj", self._inverse) * self._kept

    def slopes_in_days(self, place: int, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
        """(M, pairs): in the covariances of these columns' parts of a day, but for what earlier days tell of those."""
        responses = self._inverse[self.groups[place]].sum(axis=1)
        of_products = [self.products[place].slope_in(responses[..., i], responses[..., j]) for i, j in pairs]
        n_linear = sum(design.basis.shape[1] for design in self.designs[place])
        slopes = np.reshape(of_products, (len(pairs), len(self.products[place]))).T
        return np.pad(slopes, ((n_linear, 0), (0, 0)))

    def moments(self, place: int) -> Moments:
        these, designs, products = self.groups[place], self.designs[place], self.products[place]
        values = np.hstack([*(design.moments(self._z[these]) for design in designs), products.values()])
        labels = [label for design in designs for label in design.labels] + products.labels(self._names)

        family = self._whitening.family
        mixture = along_diagonal(*(design.mixture for design in designs))
        baseline = within_baseline(self._whitening, these)
        answered = int((~np.isnan(family.layout.within_data.y[these])).any(axis=1).sum())
        return Moments(
            int(family.groups[place]), WITHIN, values, labels, mixture, baseline, answered, int(self._kept[these].sum())
        )

    def changes(self, moved_z: np.ndarray, moved_band: np.ndarray) -> list[np.ndarray]:
        """For each group (d, M): the moments' expectations, had the data come from slightly other parameters.

        Those give the fitted model's E y the errors `moved_z` (d, n, p). To first order the fitted errors then have
        the mean -moved_z, and the covariance I + W + W', where W = B^-1 dB is lower triangular.
        """
        d, n, n_lags, p, _ = moved_band.shape
        means = -np.einsum("nij,dnj->dni", self.rotation, moved_z)

        d_band = (moved_band - self._whitening.band).reshape(d, n, -1, p) @ flip(self.rotation)
        d_band = d_band.reshape(moved_band.shape).swapaxes(1, 2) * self._same_series.T[..., None, None]

        by_group = []
        for place, these in enumerate(self.groups):
            inverse = self._inverse[these]
            products = np.zeros((d, n_lags, p, p))
            for lag in range(min(n_lags, len(inverse))):
                earlier = slice(these.start, these.stop - lag)
                for back in range(lag + 1):
                    weights = inverse[lag:, back].swapaxes(0, 1).reshape(p, -1)
                    products[:, lag] += weights @ d_band[:, lag - back, earlier].reshape(d, -1, p)

            with_regressors = [design.moments(means[:, these]) for design in self.designs[place]]
            by_group.append(np.hstack([*with_regressors, self.products[place].changes(products)]))
        return by_group

    def terms(self, place: int, by_subject: bool) -> Terms:
        """By subject or by occasion. An occasion's term has the mean 0 given the past, so none are correlated."""
        these = self.groups[place]
        z, kept = self._z[these], self._kept[these]
        subject = self._whitening.family.layout.subject[these]
        first = np.flatnonzero(np.diff(subject, prepend=-1)) if by_subject else np.arange(len(z))

        terms = [design.terms(z, first) for design in self.designs[place]]
        terms.append(self.products[place].terms(first))
        return Terms(np.hstack(terms), np.add.reduceat(1.0 * kept.any(axis=1), first))
