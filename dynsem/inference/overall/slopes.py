"""Each group's moments, and their expected slopes in the parameters.

The slopes are differences of the filter's gains and variances, which do not depend on the answers. Slopes of the
observed moments would be mostly noise in a short series of many variables.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.estimate.solution import Solution
from dynsem.inference.estimates.grouped import batches, sole_groups
from dynsem.inference.overall.between import BetweenMoments
from dynsem.inference.overall.days import DayMoments
from dynsem.inference.overall.exchange import DayDirections, day_directions, exchange
from dynsem.inference.overall.moments import Group, Moments, Terms
from dynsem.inference.overall.whitening import Estimates, Whitening, expected_values
from dynsem.inference.overall.within import WithinMoments
from dynsem.model.levels import BETWEEN
from dynsem.model.text.expressions import difference

_STEP = 1e-6
"""In natural units."""
_BATCH_CELLS = 2**19
"""Several steps are taken in one pass, while their bands have no more cells than this. More would leave the cache."""
_ENOUGH_SUBJECTS = 30
"""With fewer, the robust test takes its terms by occasion. It is the number below which robust errors get a note."""


def free_directions(solution: Solution) -> np.ndarray:
    """(parameters, n_params): a basis of the moves that the equalities allow, each of about a natural unit."""
    space, n = solution.model.space, solution.table.n_free
    limits = space.restrictions
    directions = np.zeros((n, len(limits.kept)))
    directions[limits.kept, np.arange(len(limits.kept))] = space.units[limits.kept]
    directions[limits.dropped] = limits.weights * space.units[limits.kept]

    for constraint in limits.general:
        if constraint.op == "==" and limits.expressions:
            (value,) = limits.expressions.evaluate([difference(constraint)], solution.theta)
            slopes = value.gradient(n) @ directions
            if slopes.any():
                pivot = np.abs(slopes).argmax()
                directions = np.delete(directions - np.outer(directions[:, pivot], slopes / slopes[pivot]), pivot, 1)
    return directions


def _stepped_values(solution: Solution, steps: list[np.ndarray]) -> np.ndarray:
    """(steps, rows). A group's own intercepts follow each step, as if the data were centred.

    Far from 0, a lag's effect on the mean would otherwise hide what it does to the covariances.
    """
    table, space, theta = solution.table, solution.model.space, solution.theta
    follows = sole_groups(table, np.eye(table.n_free, dtype=bool)) >= 0
    centres = space.with_centres(theta) - theta

    values = np.empty((len(steps), len(table.rows)))
    for k, step in enumerate(steps):
        stepped = theta + step
        if space.centring.matters:
            stepped += follows * (space.with_centres(stepped) - stepped - centres)
        values[k] = table.values(stepped)
    return values


class _Family:
    def __init__(self, family: FamilyLikelihood, values: np.ndarray, lags: int) -> None:
        """For values (groups, slots)."""
        self._family = family
        self._values = values
        self._whitening = Whitening(family, values, lags)
        self.within = WithinMoments(self._whitening)
        self.days = DayMoments(self._whitening, self.within) if family.layout.days else None

        has_between = family.between and (family.within.linear_effects or family.between.outcomes)
        self.between = BetweenMoments(self._whitening, values) if has_between else None

    def _batches(self, moves_within: np.ndarray) -> Iterator[np.ndarray]:
        size = max(1, _BATCH_CELLS // self._whitening.band.size)
        steps = np.flatnonzero(moves_within)
        for first in range(0, len(steps), size):
            yield steps[first : first + size]

    def changes(self, stepped: np.ndarray, sizes: list[list[int]]) -> list[np.ndarray]:
        """For each group (M, steps), from values (steps, groups, slots) and the number of each level's moments."""
        family, layout = self._family, self._family.layout
        reference = family.reference.copy()
        if self.between:
            q = layout.subject_width - 1
            reference[:, 1 : 1 + q, 0] = self.between.prior.mean[layout.series_subject, :q]
        expected = expected_values(family, self._values, reference)

        changes = [np.zeros((sum(of_levels), len(stepped))) for of_levels in sizes]

        # A random slope's moments scale the doubt about earlier regressors. That is no way to identify them, and must
        # not cost the within level a degree of freedom.
        of_within = np.where([row.level == BETWEEN for row in family.within.rows], self._values, stepped)
        moves_within = (of_within != self._values).any(axis=(1, 2))
        effects: dict[int, tuple[Estimates | None, int]] = {}
        for steps in self._batches(moves_within):
            whitened, estimates = self._whitening.at(of_within[steps], expected, reference)
            effects |= {step: (estimates, which) for which, step in enumerate(steps)}
            for of_group, change in zip(changes, self.within.changes(whitened), strict=True):
                of_group[: change.shape[1], steps] = change.T

            if self.days:
                of_data, _ = self._whitening.at(of_within[steps], layout.data.y, family.reference)
                for of_group, change, size in zip(changes, self.days.changes(of_data.z[..., 0]), sizes, strict=True):
                    of_group[size[0] : size[0] + size[1], steps] = change.T

        if self.between:
            for step, values in enumerate(stepped):
                by_group = self.between.changes(values, *effects.get(step, (None, 0)))
                for of_group, change in zip(changes, by_group, strict=True):
                    of_group[len(of_group) - len(change) :, step] = change
        return changes

    def levels(self, place: int) -> list[Moments]:
        return [level.moments(place) for level in (self.within, self.days, self.between) if level]

    def terms(self, place: int, by_subject: bool) -> list[Terms]:
        below = [level.terms(place, by_subject) for level in (self.within, self.days) if level]
        return [*below, self.between.terms(place)] if self.between else below


def groups_of(solution: Solution, lags: int, robust: bool) -> list[Group]:
    """In the order of the table. No coefficient may be integrated out, as under REML."""
    directions = free_directions(solution)
    sole_group = sole_groups(solution.table, directions)
    once_a_day = {name for family in solution.model.families for name in family.within.once_a_day}
    of_days = day_directions(solution.table, once_a_day, directions)
    together = batches(sole_group)
    step_of = np.zeros(len(sole_group), np.intp)
    for step, batch in enumerate(together):
        step_of[batch] = step
    stepped = _stepped_values(solution, [_STEP * directions[:, batch].sum(axis=1) for batch in together])

    groups = {}
    for family in solution.fitted.families:
        moments = _Family(family, solution.values[family.rows], lags)
        levels = [moments.levels(place) for place in range(len(family.groups))]
        sizes = [[len(level.values) for level in of_group] for of_group in levels]
        changes = moments.changes(stepped[:, family.rows], sizes)

        for place, group in enumerate(family.groups):
            moving = np.flatnonzero((sole_group == group) | (sole_group < 0))
            is_shared = sole_group[moving] < 0
            slopes = changes[place][:, step_of[moving]] / _STEP
            kinds = DayDirections(*(marks[moving] for marks in of_days))
            by_subject = solution.counts.subjects[group] >= _ENOUGH_SUBJECTS
            groups[group] = Group(
                levels[place],
                own=slopes[:, ~is_shared],
                shared=slopes[:, is_shared],
                terms=moments.terms(place, by_subject) if robust else [],
                by_subject=by_subject,
                exchange=exchange(levels[place], slopes, kinds, is_shared) if moments.days else None,
            )
    return [groups[group] for group in range(solution.table.n_groups)]
