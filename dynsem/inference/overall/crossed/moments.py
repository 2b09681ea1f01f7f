"""The moments of the time level and of the between level, where the two are crossed.

Each level's are the scores of its saturated model: with u the score of a unit's mean, the sums of u x' for its
regressors x, and of u u' less its expectation. The time level also has the products of occasions up to L apart. Its
moments are taken less their regression on the between level's, so they owe nothing to that level's parameters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dynsem.estimate.filtering.kernel import Request
from dynsem.estimate.shared.times import Sums
from dynsem.inference.overall.crossed.levels import Member
from dynsem.inference.overall.crossed.scores import CrossedScores
from dynsem.inference.overall.crossed.sums import LevelSums
from dynsem.inference.overall.moments import Moments, along_diagonal
from dynsem.inference.overall.upper import whitener_of
from dynsem.inference.overall.whitening import expected_values
from dynsem.model.levels import BETWEEN

_BLOCK_CELLS = 2**22
"""The covariances among subjects are worked out for so many at a time."""
_OF_BETWEEN = 1e-7
"""A time level's score with less than this share of its variance left is one of the between level's, as an intercept's
is."""


def _covariance(K: np.ndarray, first: LevelSums, second: LevelSums, some: np.ndarray | None = None) -> np.ndarray:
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


def _among_subjects(scores: CrossedScores, subjects: LevelSums) -> np.ndarray:
    """The covariance of the between level's sums."""
    n_subjects, r = scores.of_subjects.shape
    n_batches = min(n_subjects, 1 + (n_subjects * r) ** 2 // _BLOCK_CELLS)
    batches = np.array_split(np.arange(n_subjects), n_batches)
    return np.sum([_covariance(scores.among_subjects(some), subjects, subjects, some) for some in batches], axis=0)


class _Group:
    def __init__(self, group: int, scores: CrossedScores, times: LevelSums, subjects: LevelSums) -> None:
        self._times = times
        self._subjects = subjects

        of_subjects = _among_subjects(scores, subjects)
        self._between = whitener_of(of_subjects)
        self._on_between = self._between.weights.T @ _covariance(scores.subjects_with_times(), subjects, times)
        of_times = _covariance(scores.among_times, times, times)
        self._time = whitener_of(of_times - self._on_between.T @ self._on_between, of_times.diagonal(), _OF_BETWEEN)

        time_values, between_values = self._whitened(scores, sign=1.0)
        self.levels = [times.moments(group, scores, of_times, time_values, self._time)]
        if scores.of_subjects.size:
            self.levels.append(subjects.moments(group, scores, of_subjects, between_values, self._between))

    def _whitened(self, scores: CrossedScores, sign: float) -> tuple[np.ndarray, np.ndarray]:
        """The moments of the time level, and those of the between level."""
        between = self._subjects.values(scores, sign) @ self._between.weights
        return (self._times.values(scores, sign) - between @ self._on_between) @ self._time.weights, between

    def change(self, unmoved: CrossedScores, moved: CrossedScores, reaches_times: bool) -> np.ndarray:
        """(M,): of the moments' expectations under a step, from the scores of the fitted E y before and after it.

        The step moves those u by -K (the change in the mean), and moves K by -K (the change in the covariance) K. One
        in the between level alone leaves the time level as it is, and its rounding must not pass for a slope.
        """
        before, after = (self._whitened(scores, sign=-1.0) for scores in (unmoved, moved))
        of_times, of_subjects = map(np.subtract, after, before)
        return np.append(of_times * reaches_times, of_subjects)


class CrossedMoments:
    """Of one family."""

    def __init__(self, member: Member, values: np.ndarray, lags: int) -> None:
        """For values (groups, slots)."""
        self._member = member
        self._values = values
        self.sums = self._sums(values, member.wide.layout.data.y)
        """The forms of the data, for each group."""

        self._groups = [
            _Group(
                int(member.wide.groups[place]),
                scores,
                member.times.sums(place, lags),
                member.subjects.sums(place, lags),
            )
            for place, scores in enumerate(self._scores(self.sums, values, as_expected=False))
        ]

    def _sums(self, values: np.ndarray, y: np.ndarray) -> list[Sums]:
        """Slopes from before a series stay at their references."""
        wide = self._member.wide
        wide = wide.with_layout(wide.layout.with_stand_ins(y, wide.layout.data.noise))
        used = slice(wide.layout.unknowns.times.now.stop)
        forms = wide.filter_series(values, 1, Request()).forms[:, used, used]
        return [self._member.forms.summed(forms, place) for place in range(len(values))]

    def _scores(self, sums: Sequence[Sums], values: np.ndarray, as_expected: bool) -> list[CrossedScores]:
        """For each group."""
        subjects, times = (level.units(values, as_expected) for level in (self._member.subjects, self._member.times))
        return list(map(CrossedScores, sums, subjects, times))

    def levels(self, place: int) -> list[Moments]:
        return self._groups[place].levels

    def changes(self, stepped: np.ndarray, below: np.ndarray) -> list[np.ndarray]:
        """For each group (M, steps): the moments' expectations, had the data come from slightly other values.

        `stepped` (steps, groups, slots) holds those, and `below` the same with these two levels as they were.
        """
        wide = self._member.wide
        y = expected_values(wide, self._values, wide.reference)
        fitted_sums = self._sums(self._values, y)
        unmoved = self._scores(fitted_sums, self._values, as_expected=True)

        is_between = np.array([row.level == BETWEEN for row in wide.within.rows])
        reaches_times = ((stepped != self._values) & ~is_between).any(axis=2)

        changes = [np.zeros((sum(len(level.values) for level in group.levels), len(stepped))) for group in self._groups]
        for step, (values, of_lower) in enumerate(zip(stepped, below, strict=True)):
            sums = self._sums(of_lower, y) if (of_lower != self._values).any() else fitted_sums
            for place, moved in enumerate(self._scores(sums, values, as_expected=True)):
                changes[place][:, step] = self._groups[place].change(unmoved[place], moved, reaches_times[step, place])
        return changes
