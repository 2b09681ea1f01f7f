"""The moments of all levels of one family, and how other values of its rows would move them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.inference.overall.between import BetweenMoments
from dynsem.inference.overall.crossed.deflation import Deflation, deflations, with_fewer_values
from dynsem.inference.overall.crossed.levels import Member
from dynsem.inference.overall.crossed.moments import CrossedMoments
from dynsem.inference.overall.crossed.time_effects import TimeEffects
from dynsem.inference.overall.days import DayMoments
from dynsem.inference.overall.moments import Moments, Terms
from dynsem.inference.overall.whitening import Estimates, Whitening, expected_values
from dynsem.inference.overall.within import WithinMoments
from dynsem.model.levels import DAY

_BATCH_CELLS = 2**19
"""Several steps are taken in one pass, while their bands have no more cells than this. More would leave the cache."""

_Effects = dict[int, tuple[Estimates | None, int]]
"""By step: the estimates of the subjects' effects in its batch, and its place there."""


class FamilyMoments:
    def __init__(self, family: FamilyLikelihood, values: np.ndarray, lags: int, member: Member | None) -> None:
        """For values (groups, slots). `member` is given if the family has a time level."""
        self._family = family
        self._values = values
        self._whitening = whitening = Whitening(family, values, lags)

        self._crossed = self._time_effects = self._between = None
        if member:
            self._crossed = CrossedMoments(member, values, lags)
            self._time_effects = TimeEffects(member, self._crossed.sums, whitening, values)
            y, z = self._time_effects.own_values(), self._own(whitening.z[None])[0]
            whitening = whitening.beside_times(member.time_level.of_occasion, y, z)
        elif family.between and (family.within.linear_effects or family.between.outcomes):
            self._between = BetweenMoments(whitening, values)

        self._within = WithinMoments(whitening)
        self.days = DayMoments(whitening, self._within) if family.layout.days else None
        self._lower: list[WithinMoments | DayMoments] = [self._within, self.days] if self.days else [self._within]
        self._deflations: list[tuple[Deflation, ...]] = []
        """For each group, those of its lower levels. Only a time level brings any."""
        if self._time_effects:
            probes = self._time_effects.probes()
            by_level = (deflations(level, self._time_effects, probes) for level in self._lower)
            self._deflations = list(zip(*by_level, strict=True))

        self._whole = [[level.moments(place) for level in self._lower] for place in range(len(values))]
        """For each group, the lower levels' moments before any deflation."""
        self.levels = [self._levels(place) for place in range(len(values))]
        """For each group."""

    def _own(self, errors: np.ndarray) -> np.ndarray:
        """(k, n, p): less what any time level could explain."""
        return self._time_effects.removed(errors) if self._time_effects else errors

    def _levels(self, place: int) -> list[Moments]:
        lower = self._whole[place]
        if not (self._crossed and self._time_effects):
            return [*lower, self._between.moments(place)] if self._between else lower

        of_levels = self._deflations[place]
        lower = [deflation.applied(moments) for deflation, moments in zip(of_levels, lower, strict=True)]
        lower[0] = with_fewer_values(lower[0], self._time_effects.ranks[place])
        if in_lower := lower[-1].in_lower:
            lower[-1] = lower[-1]._replace(in_lower=of_levels[0].of_in_lower(in_lower))
        return [*lower, *self._crossed.levels(place)]

    def _batches(self, below: np.ndarray) -> Iterator[np.ndarray]:
        size = max(1, _BATCH_CELLS // self._whitening.band.size)
        steps = np.flatnonzero((below != self._values).any(axis=(1, 2)))
        for first in range(0, len(steps), size):
            yield steps[first : first + size]

    def _lower_changes(self, below: np.ndarray) -> tuple[list[list[np.ndarray]], _Effects]:
        """For each group and lower level (M, steps), before any deflation."""
        family, layout = self._family, self._family.layout
        reference = family.reference.copy()
        if self._between:
            q = layout.subject_width - 1
            reference[:, 1 : 1 + q, 0] = self._between.prior.mean[layout.series_subject, :q]
        expected = expected_values(family, self._values, reference)

        changes = [[np.zeros((len(level.values), len(below))) for level in levels] for levels in self._whole]
        effects: _Effects = {}
        for steps in self._batches(below):
            whitened, estimates = self._whitening.at(below[steps], expected, reference)
            effects |= {step: (estimates, which) for which, step in enumerate(steps)}
            by_level = [self._within.changes(self._own(whitened.z[..., 0]), whitened.band)]
            if self.days:
                of_data, _ = self._whitening.at(below[steps], layout.data.y, family.reference)
                by_level.append(self.days.changes(self._own(self._whitening.z - of_data.z[..., 0])))

            for k, by_group in enumerate(by_level):
                for of_group, change in zip(changes, by_group, strict=True):
                    of_group[k][:, steps] = change.T
        return changes, effects

    def changes(self, stepped: np.ndarray) -> list[np.ndarray]:
        """For each group (M, steps), from values (steps, groups, slots)."""
        # A random slope's moments scale the doubt about earlier regressors. That is no way to identify them, and must
        # not cost the within level a degree of freedom.
        below = np.where([row.level > DAY for row in self._family.within.rows], self._values, stepped)
        changes, effects = self._lower_changes(below)

        if self._crossed:
            upper = self._crossed.changes(stepped, below)
            for of_group, of_levels, change in zip(changes, self._deflations, upper, strict=True):
                # The day level's slopes were taken on the deflated errors themselves.
                of_group[:] = [own.of(of_group[k], is_whole=k == 0) for k, own in enumerate(of_levels)]
                of_group.append(change)
        elif self._between:
            by_step = [
                self._between.changes(values, *effects.get(step, (None, 0))) for step, values in enumerate(stepped)
            ]
            for place, of_group in enumerate(changes):
                shape = len(stepped), len(self.levels[place][-1].values)
                of_group.append(np.reshape([step[place] for step in by_step], shape).T)
        return [np.vstack(of_group) for of_group in changes]

    def terms(self, place: int, by_subject: bool) -> list[Terms]:
        """A time level has none, since its subjects are not independent."""
        below = [level.terms(place, by_subject) for level in self._lower]
        return [*below, self._between.terms(place)] if self._between else below
