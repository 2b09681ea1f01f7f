"""The lower levels' errors, less all that the effects of shared occasions could explain.

Those effects s get a flat prior, as the subjects' do. Given s the errors z + G s are independent N(0, 1), and the
least-squares estimate of s leaves

    (I - Q Q') z,    for an orthonormal basis Q of G's columns.

These residuals are independent of the estimates of s, and so owe nothing to the time level. `deflation.py` allows for
the variance that they have lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynsem.estimate.shared.times import Sums
from dynsem.inference.overall.crossed.levels import Member
from dynsem.inference.overall.upper import whitener_of
from dynsem.inference.overall.whitening import Whitening, given_unknowns
from dynsem.model.equations.unknowns import TimeEffect
from dynsem.model.numerics.autodiff import flip, plain

_NO_INFORMATION = 1e-8
"""The share of it that is left in a combination of the effects that subjects' own means can stand in for."""
_EXPLAINED = 1e-4
"""A vector that keeps less than this share of its length is all explained, but for the trace of the flat priors."""
_PROBE_CELLS = 2**22
"""Q is held whole while it has no more cells than this. A moment's error from so many has a variance of up to
about 0.001."""
_FEWEST_PROBES = 8


class Probes(NamedTuple):
    """Two independent sets of vectors (k, n, p), in each of which the sum of q q' has the expectation Q Q'.

    Where Q is small enough, both are its columns.
    """

    first: np.ndarray
    second: np.ndarray


def _root(sums: Sums) -> np.ndarray:
    """(effects, rank): Q is G times this. The subjects' effects are taken out of the form with a flat prior."""
    A, U, J = map(plain, sums)
    own = A[:, 1:, 1:]
    sds = np.sqrt(np.diagonal(own, 0, 1, 2).clip(np.finfo(float).tiny))[..., None]
    joint = flip(U[..., 1:]) / sds
    inverse = np.linalg.pinv(own / sds / flip(sds), _NO_INFORMATION, hermitian=True) if own.size else own

    left = J - np.tensordot(joint, inverse @ joint, ([0, 1], [0, 1]))
    return whitener_of(left, J.diagonal(), _NO_INFORMATION).weights


def _means(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """For each value, the mean of its owner's that are not missing."""
    return (np.bincount(owner, np.nan_to_num(values)) / np.bincount(owner, ~np.isnan(values)).clip(1))[owner]


def _share_left(values: np.ndarray, time: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each value: of its group's degrees of freedom, once each time has a mean."""
    counts = np.bincount(time, ~np.isnan(values))[time]
    leverages = np.where(np.isnan(values), np.nan, 1 / counts.clip(1))
    return (1 - _means(leverages, group)).clip(_EXPLAINED)


class TimeEffects:
    """Of one family. Errors are (k, n, p)."""

    def __init__(self, member: Member, sums: Sequence[Sums], whitening: Whitening, values: np.ndarray) -> None:
        """From each group's forms, and the family's errors with s known."""
        from scipy import sparse

        wide, now = member.wide, member.forms.now
        layout = wide.layout
        self._member = member
        self._whitening = whitening
        self._roots = [_root(of_group) for of_group in sums]
        self._group_place = layout.group_place[layout.subject]
        self.ranks = [root.shape[1] for root in self._roots]
        """For each group, how many combinations of its effects the data tell."""

        responses = given_unknowns(wide, values[None], layout.data.y, wide.reference, 0).z[0, ..., now.places]
        occasion, column, slot = np.nonzero(responses)
        series = np.repeat(np.arange(len(layout.series_first)), layout.series_length)[occasion]
        effect = (now.time * member.times.n_effects + now.effect)[series, slot]
        cells = np.ravel_multi_index((occasion, column), whitening.z.shape), effect
        shape = whitening.z.size, sum(map(len, self._roots))
        self._responses = sparse.csr_array((responses[occasion, column, slot], cells), shape)
        """G before the subjects' own unknowns are learnt."""

    def along(self, errors: np.ndarray) -> list[np.ndarray]:
        """Q' errors: for each group, (rank, k)."""
        unlearnt = self._whitening.learnt_transposed(np.moveaxis(errors, 0, -1))
        scores = self._responses.T @ unlearnt.reshape(self._responses.shape[0], len(errors))
        by_group = np.split(scores, np.cumsum([len(root) for root in self._roots])[:-1])
        return [root.T @ own for root, own in zip(self._roots, by_group, strict=True)]

    def _effects(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """(effects of all times, k)."""
        return np.vstack([root @ own for root, own in zip(self._roots, coordinates, strict=True)])

    def _errors(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """Q times each group's (rank, k)."""
        effects = self._effects(coordinates)
        moved = (self._responses @ effects).reshape(*self._whitening.z.shape, effects.shape[1])
        return np.moveaxis(self._whitening.learnt(moved), -1, 0)

    def removed(self, errors: np.ndarray) -> np.ndarray:
        """(I - Q Q') errors."""
        residuals = errors - self._errors(self.along(errors))
        first = np.searchsorted(self._group_place, np.arange(len(self._roots)))
        before, after = (np.add.reduceat(np.sum(each**2, axis=2), first, axis=1) for each in (errors, residuals))
        return residuals * (after > _EXPLAINED**2 * before)[:, self._group_place, None]

    def own_values(self) -> np.ndarray:
        """(n, p): for the baseline, the columns less their shared parts, and enlarged by what that takes from them."""
        level, family = self._member.time_level, self._whitening.family
        moves = -self._effects(self.along(self._whitening.z[None])).reshape(len(level.times), len(level.effects))

        y = family.layout.data.y.copy()
        for k, name in enumerate(level.effects):
            if name in family.within.observed:
                column = y[:, family.within.observed.index(name)]
                column -= self._member.known(TimeEffect(name)) + moves[level.of_occasion, k]

                # Those estimates allow for the lags. The baseline has none, and would take the occasions' plain means.
                owner = family.layout.subject if name in family.within.linear_effects else self._group_place
                column -= _means(column - _means(column, owner), level.of_occasion)
                column /= np.sqrt(_share_left(column, level.of_occasion, self._group_place))
        return y

    def probes(self) -> Probes:
        k = max(_FEWEST_PROBES, _PROBE_CELLS // self._whitening.z.size)
        if max(self.ranks) <= k:
            basis = self._errors([np.eye(rank, max(self.ranks)) for rank in self.ranks])
            return Probes(basis, basis)

        rng = np.random.default_rng(0)
        first, second = ([rng.choice([-1.0, 1.0], (rank, k)) / np.sqrt(k) for rank in self.ranks] for _ in range(2))
        return Probes(self._errors(first), self._errors(second))
