"""The moments of the time level and of the between level, where the two are crossed.

Each level's are the scores of its saturated model: with u the score of a unit's mean, the sums of u x' for its
regressors x, and of u u' less its expectation. The time level also has the products of occasions up to L apart. Its
moments are taken less their regression on the between level's, so they owe nothing to that level's parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dynsem.estimate.filtering.kernel import Request
from dynsem.estimate.shared.times import Sums
from dynsem.inference.overall.crossed.levels import CrossedLevel, Member
from dynsem.inference.overall.crossed.scores import CrossedScores, Units
from dynsem.inference.overall.moments import Distribution, Moments, along_diagonal
from dynsem.inference.overall.upper import whitener_of
from dynsem.inference.overall.whitening import expected_values
from dynsem.model.levels import BETWEEN

_BLOCK_CELLS = 2**22
"""The covariances among subjects are worked out for so many at a time."""
_OF_BETWEEN = 1e-7
"""A time level's score with less than this share of its variance left is one of the between level's, as an intercept's
is."""


def _covariance(K: np.ndarray, first: CrossedLevel, second: CrossedLevel, some: np.ndarray | None = None) -> np.ndarray:
    """Of two levels' sums, from their block K. If that has the rows of only `some` subjects, it is their share.

    By Isserlis's theorem, Cov(u[s] u[s'], u[t] u[t']) = K[s, t] K[s', t'] + K[s, t'] K[s', t].
    """
    x = first.x if some is None else first.x[some]
    of_means = np.einsum("sj,satb,tk->ajbk", x, K, second.x, optimize=True).reshape(first.n_means, second.n_means)

    def over_units(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.tensordot(left, right, ([0, 2], [0, 2]))

    rows = []
    for later, earlier in first.pairs if some is None else [(slice(None), slice(None))]:
        blocks = []
        for other_later, other_earlier in second.pairs:
            straight = over_units(K[later][:, :, other_later], K[earlier][:, :, other_earlier])
            crossed = over_units(K[later][:, :, other_earlier], K[earlier][:, :, other_later])
            blocks.append(np.einsum("acbd->abcd", straight) + np.einsum("adbc->abcd", crossed))
        rows.append(np.stack(blocks, axis=2))
    return along_diagonal(of_means, np.array(rows)[first.is_product][:, second.is_product])


class _Group:
    def __init__(self, scores: CrossedScores, times: CrossedLevel, subjects: CrossedLevel) -> None:
        self._times = times
        self._subjects = subjects

        n_subjects, r = scores.of_subjects.shape
        batches = np.array_split(np.arange(n_subjects), min(n_subjects, 1 + (n_subjects * r) ** 2 // _BLOCK_CELLS))
        of_subjects = np.sum(
            [_covariance(scores.among_subjects(some), subjects, subjects, some) for some in batches], 0
        )
        of_times = _covariance(scores.among_times, times, times)

        self._between = whitener_of(of_subjects)
        self._on_between = self._between.weights.T @ _covariance(scores.subjects_with_times(), subjects, times)
        self._time = whitener_of(of_times - self._on_between.T @ self._on_between, of_times.diagonal(), _OF_BETWEEN)

        time_values, between_values = self._whitened(times.sums(scores), subjects.sums(scores))
        self.levels: list[Moments] = [times.moments(scores, of_times, time_values, self._time)]
        if r:
            self.levels.append(subjects.moments(scores, of_subjects, between_values, self._between))

    def _whitened(self, of_times: np.ndarray, of_subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        between = of_subjects @ self._between.weights
        return (of_times - between @ self._on_between) @ self._time.weights, between

    def expected(self, scores: CrossedScores) -> np.ndarray:
        """(M,): but for a constant, the moments' expectations under the values that gave the fitted E y these scores.

        A step moves those u by -K (the change in the mean), and moves K by -K (the change in the covariance) K.
        """
        return np.concatenate(self._whitened(*(level.sums(scores, -1.0) for level in (self._times, self._subjects))))


class CrossedMoments:
    """Of one family."""

    def __init__(self, member: Member, values: np.ndarray, lags: int) -> None:
        """For values (groups, slots)."""
        self._member = member
        self._values = values
        self._priors = member.priors(values)
        self._wide = member.measured_from(self._priors)

        self.sums = self._sums(values, self._wide.layout.data.y)
        """The forms of the data, for each group."""
        observed = member.with_outcomes(self._priors)
        self._groups = [
            _Group(scores, *member.levels(place, self._priors, lags))
            for place, scores in enumerate(self._scores(self.sums, self._priors, observed))
        ]
        pairs = zip(observed, self._priors, strict=True)
        self._expected = [np.where(np.isnan(own), np.nan, prior.mean) for own, prior in pairs]

    def _sums(self, values: np.ndarray, y: np.ndarray) -> list[Sums]:
        """Slopes from before a series stay at their references."""
        layout = self._wide.layout
        filtered = self._wide.with_layout(layout.with_stand_ins(y, layout.data.noise)).filter_series(
            values, 1, Request()
        )
        used = slice(layout.unknowns.times.now.stop)
        return [self._member.forms.summed(filtered.forms[:, used, used], place) for place in range(len(values))]

    def _scores(
        self, sums: Sequence[Sums], priors: Sequence[Distribution], values: Sequence[np.ndarray]
    ) -> Iterator[CrossedScores]:
        """Group by group. The `priors`, and the `values` of `Units`, are those of the times and of the subjects."""
        for place, of_group in enumerate(sums):
            parts = zip(priors, values, self._member.units(place), self._member.n_effects, strict=True)
            times, subjects = (
                Units(Distribution(prior.mean[these], prior.cov[these]), own[these], q)
                for prior, own, these, q in parts
            )
            yield CrossedScores(of_group, subjects, times)

    def levels(self, place: int) -> list[Moments]:
        return self._groups[place].levels

    def changes(self, stepped: np.ndarray, below: np.ndarray) -> list[np.ndarray]:
        """For each group (M, steps): the moments' expectations, had the data come from slightly other values.

        `stepped` (steps, groups, slots) holds those, and `below` the same with these two levels as they were.
        """
        y = expected_values(self._wide, self._values, self._wide.reference)
        unmoved = self._sums(self._values, y)

        def on_expected(values: np.ndarray, of_lower: np.ndarray) -> list[np.ndarray]:
            sums = self._sums(of_lower, y) if (of_lower != self._values).any() else unmoved
            scores = self._scores(sums, self._member.priors(values), self._expected)
            return [group.expected(own) for group, own in zip(self._groups, scores, strict=True)]

        origin = on_expected(self._values, self._values)
        moved = list(itertools.starmap(on_expected, zip(stepped, below, strict=True)))
        is_between = np.array([row.level == BETWEEN for row in self._wide.within.rows])
        reaches_times = ((stepped != self._values) & ~is_between).any(axis=2)

        changes = []
        for place, group in enumerate(self._groups):
            change = np.reshape([step[place] - origin[place] for step in moved], (len(moved), len(origin[place]))).T
            change[: len(group.levels[0].values)] *= reaches_times[:, place]  # or rounding would pass for a slope
            changes.append(change)
        return changes
