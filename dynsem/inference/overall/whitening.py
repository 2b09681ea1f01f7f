"""The standardised prediction errors z, and how the values y respond to them.

With the values in their order, y - E y = B z for the Cholesky factor B of their covariance. Only a *band* of B is
needed: band[s, h] = Cov(y[s + h], z[s]), a (p, p) matrix for each occasion s and each lag h up to L.

Subjects' effects and diffuse states get a flat prior, and are learnt as the values come in. The z are then recursive
residuals, and owe nothing to the between level.

Arrays begin with an axis of d sets of parameters; n counts occasions, and K is 1 plus the number of unknowns.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.estimate.filtering.kernel import Extras, run_filter
from dynsem.estimate.filtering.layout import Layout
from dynsem.kalman.arrays import STEP_KIND
from dynsem.kalman.run import ByOccasion, System
from dynsem.kalman.sweep import BY_OCCASION
from dynsem.model.numerics.autodiff import flip, plain

_FLAT = 1e-6
"""The precision of a flat prior, as a share of what an average owner's data tell. Less would cost differences their
digits."""
_RIDGE = 1e-9
"""Keeps that precision invertible where the data cannot tell two unknowns apart."""
_SPENT = 0.1
"""An occasion is spent on learning the unknowns if their prior is behind so much of its errors' variance. That share is
nearly always close to 0, or 1 and more."""


class Whitened(NamedTuple):
    z: np.ndarray  # (d, n, p, K): the errors are z (1, b), for unknowns b that are not yet learnt; 0 where missing
    band: np.ndarray  # (d, n, L + 1, p, p); a missing value has the row and column of the identity


class Estimates(NamedTuple):
    """Of each owner's unknowns from its own data alone, measured from the reference."""

    mean: np.ndarray  # (d, owners, q)
    cov: np.ndarray  # (d, owners, q, q)


def ahead(array: np.ndarray, lag: int) -> np.ndarray:
    """Along the second axis: what stands `lag` occasions later. The end wraps round, and must be masked."""
    return np.roll(array, -lag, axis=1) if array.shape[1] > 1 else array


def continues(begins: np.ndarray, lags: int) -> np.ndarray:
    """bool (n, L + 1): whether the occasion so much later belongs to the same run, for runs that `begins` marks."""
    run = np.append(np.cumsum(begins), np.full(lags, -1))
    return np.lib.stride_tricks.sliding_window_view(run, lags + 1) == run[: len(begins), None]


def _of_occasions(layout: Layout, table: np.ndarray, d: int) -> np.ndarray:
    """(d, n or 1, r, c), from a system's table (variants * d or 1, kinds, r, c)."""
    n_variants = len(layout.variant_group)
    table = np.broadcast_to(table, (n_variants * d, *table.shape[1:]))
    table = table.reshape(n_variants, d, *table.shape[1:]).swapaxes(0, 1)
    if n_variants == table.shape[2] == 1:
        return table[:, 0]

    kind = layout.data.kind[:, STEP_KIND] if table.shape[2] > 1 else 0
    return table[:, layout.variant[layout.subject], kind]


def _filtered(
    family: FamilyLikelihood, values: np.ndarray, y: np.ndarray, reference: np.ndarray, fields: Collection[str]
) -> tuple[System, ByOccasion]:
    """One pass for all the values (d, groups, slots). Each field is (d, n, ...)."""
    layout, d = family.layout, len(values)
    system = System(*map(plain, family.system(values.swapaxes(0, 1).reshape(-1, values.shape[-1]), d)))

    extras = Extras(series=layout.series(d), fields=fields, data=layout.data._replace(y=np.repeat(y, d, axis=0)))
    result = run_filter(layout, system, np.repeat(reference, d, axis=0), BY_OCCASION, extras)
    assert result.by_occasion
    copies = (field.reshape(len(y), d, *field.shape[1:]) if len(field) else field[None] for field in result.by_occasion)
    return system, ByOccasion(*(field.swapaxes(0, 1) for field in copies))


def expected_values(family: FamilyLikelihood, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(n, p): E y with the unknowns at the reference, for values (groups, slots); NaN where y is missing."""
    layout = family.layout
    nothing = np.full(layout.data.y.shape, np.nan)
    system, prior = _filtered(family, values[None], nothing, reference, ("filtered", "X"))

    Z, D = (_of_occasions(layout, table, 1)[0] for table in (system.Z, system.D))
    mean = Z @ prior.filtered[0, ..., :1] + D @ prior.X[0, ..., :1]
    return np.where(np.isnan(layout.data.y), np.nan, mean[..., 0])


def given_unknowns(
    family: FamilyLikelihood, values: np.ndarray, y: np.ndarray, reference: np.ndarray, lags: int
) -> Whitened:
    """An error moves the state by the gain, and the state carries that on: band[s, h] = Z T^h gain' sqrt(F)."""
    layout, d = family.layout, len(values)
    n, p = y.shape
    system, result = _filtered(family, values, y, reference, ("gain", "F", "v"))
    Z, T = (_of_occasions(layout, table, d) for table in (system.Z, system.T))

    seen = ~np.isnan(y)
    sds = np.sqrt(result.F)
    moves = flip(result.gain * (sds * seen)[..., None])
    same_series = continues(layout.data.restart, lags)

    band = np.empty((d, n, lags + 1, p, p))
    np.matmul(Z, moves, out=band[:, :, 0])
    band[:, :, 0] *= np.tri(p, k=-1) * seen[..., None]
    band[:, :, 0, np.arange(p), np.arange(p)] = sds
    for lag in range(1, lags + 1):
        moves = ahead(T, lag) @ moves
        np.matmul(ahead(Z, lag), moves, out=band[:, :, lag])
        band[:, :, lag] *= (ahead(seen[None], lag) & same_series[:, lag, None])[..., None]
    return Whitened(result.v / sds[..., None], band)


class Learner:
    """Learns the last q unknowns, of which each *owner*, a series or a subject, has its own.

    With errors z + X b, and A the information in b from the owner's earlier occasions, the error of prediction is
    z + X (the estimate of b so far), with the covariance I + X A^-1 X'.
    """

    def __init__(self, begins: np.ndarray, q: int, fitted: Whitened) -> None:
        """`begins` marks each owner's first occasion. The errors at the estimates set the prior's scale."""
        self._q = q
        self._edges = np.append(np.flatnonzero(begins), len(begins))
        self._same_owner = continues(begins, fitted.band.shape[2] - 1)

        self._X = fitted.z[..., -q:]
        X = self._X.reshape(-1, q)
        typical = X.T @ X / np.count_nonzero(begins)
        self._prior = _FLAT * (typical + np.diag(np.where(typical.diagonal() > 0, _RIDGE * typical.diagonal(), 1.0)))

    def _sums_before(self, terms: np.ndarray) -> np.ndarray:
        sums = np.zeros(terms.shape)
        for first, end in itertools.pairwise(self._edges):
            np.cumsum(terms[:, first : end - 1], axis=1, out=sums[:, first + 1 : end])
        return sums

    @functools.cached_property
    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """At the estimates: A^-1 X', and the inverse root of the covariance of the errors of prediction."""
        X = self._X
        weights = np.linalg.solve(self._prior + self._sums_before(flip(X) @ X), flip(X))
        return weights, np.linalg.inv(np.linalg.cholesky(np.eye(X.shape[2]) + X @ weights))

    def spent(self) -> np.ndarray:
        """bool (n,): the occasions that first show some unknown, and so have no error to judge."""
        weights, inverse_root = self._fitted
        moves = weights @ flip(inverse_root)
        return np.trace((flip(moves) @ self._prior @ moves)[0], 0, 1, 2) > _SPENT

    def learnt(self, errors: np.ndarray) -> np.ndarray:
        """What `__call__` does at the estimates, for any errors (n, p, k)."""
        weights, inverse_root = self._fitted
        return (inverse_root @ (errors - flip(weights) @ self._sums_before(flip(self._X) @ errors)))[0]

    def learnt_transposed(self, errors: np.ndarray) -> np.ndarray:
        """The transpose of that linear map."""
        weights, inverse_root = self._fitted
        scaled = flip(inverse_root) @ errors
        terms = weights @ scaled
        totals = np.repeat(np.add.reduceat(terms, self._edges[:-1], axis=1), np.diff(self._edges), axis=1)
        return (scaled - self._X @ (totals - self._sums_before(terms) - terms))[0]

    def __call__(self, whitened: Whitened) -> tuple[Whitened, Estimates]:
        q = self._q
        rest, X = whitened.z[..., :-q], whitened.z[..., -q:]
        products = flip(X) @ whitened.z
        before = self._sums_before(products)

        weights = np.linalg.solve(self._prior + before[..., -q:], flip(X))
        root = np.linalg.cholesky(np.eye(X.shape[2]) + X @ weights)
        errors = rest - flip(weights) @ before[..., :-q]
        solved = np.linalg.solve(root, np.concatenate([errors, flip(weights)], axis=-1))
        z, moves = solved[..., :-q], flip(solved[..., -q:])

        # The new errors move the old ones, and those the values.
        band = whitened.band @ root[:, :, None]
        n_lags = band.shape[2]
        for lag in range(1, n_lags):
            old_errors = ahead(X, lag) @ moves * self._same_owner[:, lag, None, None]
            band[:, :, lag:] += ahead(whitened.band[:, :, : n_lags - lag], lag) @ old_errors[:, :, None]

        last = self._edges[1:] - 1
        totals = before[:, last] + products[:, last]
        cov = np.linalg.inv(self._prior + totals[..., -q:])
        return Whitened(z, band), Estimates(-(cov @ totals[..., :1])[..., 0], cov)


class Whitening:
    """One family's errors at the estimates, and the same steps for other parameters or other y."""

    def __init__(self, family: FamilyLikelihood, values: np.ndarray, lags: int) -> None:
        layout = family.layout
        self.family = family
        self.lags = lags
        self.spent = np.zeros(len(layout.subject), bool)
        self.effects: Estimates | None = None
        """Of the subjects, if they have any."""

        begins_series = np.isin(np.arange(len(layout.subject)), layout.series_first)
        begins_subject = np.diff(layout.subject, prepend=-1) > 0
        kinds = (begins_series, layout.width - layout.subject_width), (begins_subject, layout.subject_width - 1)

        self._learners: list[Learner] = []
        whitened = given_unknowns(family, values[None], layout.data.y, family.reference, lags)
        for begins, q in kinds:
            if q:
                learner = Learner(begins, q, whitened)
                self._learners.append(learner)
                self.spent |= learner.spent()
                whitened, estimates = learner(whitened)
                self.effects = estimates if layout.subject_width > 1 else None

        self.z: np.ndarray = whitened.z[0, ..., 0]
        """(n, p)."""
        self.band: np.ndarray = whitened.band[0]
        self.whole_z = self.z
        """The same, even once a time level has taken its part."""
        self.y: np.ndarray = layout.data.y
        self.time: np.ndarray | None = None
        """(n,): each occasion's shared one, if the effects of those have been taken out of y and z."""

    def learnt(self, errors: np.ndarray) -> np.ndarray:
        """Errors (n, p, k) given the unknowns, as they are once those are learnt."""
        for learner in self._learners:
            errors = learner.learnt(errors)
        return errors

    def learnt_transposed(self, errors: np.ndarray) -> np.ndarray:
        for learner in reversed(self._learners):
            errors = learner.learnt_transposed(errors)
        return errors

    def beside_times(self, time: np.ndarray, y: np.ndarray, z: np.ndarray) -> Whitening:
        """With the values and errors that are left beside a time level."""
        other = copy.copy(self)
        other.time, other.y, other.z = time, y, z
        return other

    def at(self, values: np.ndarray, y: np.ndarray, reference: np.ndarray) -> tuple[Whitened, Estimates | None]:
        """For values (d, groups, slots)."""
        whitened = given_unknowns(self.family, values, y, reference, self.lags)
        estimates = None
        for learner in self._learners:
            whitened, estimates = learner(whitened)
        return whitened, estimates if self.effects else None
