"""The moments of all levels of a family that has a time level, and how other values of its rows would move them."""

from __future__ import annotations

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.inference.overall.crossed.deflation import deflations, with_fewer_values
from dynsem.inference.overall.crossed.levels import Member
from dynsem.inference.overall.crossed.moments import CrossedMoments
from dynsem.inference.overall.crossed.time_effects import TimeEffects
from dynsem.inference.overall.lower import LowerLevels, below_subjects
from dynsem.inference.overall.moments import Moments
from dynsem.inference.overall.whitening import Whitening


class CrossedFamilyMoments:
    """It has no robust terms, since its subjects are not independent."""

    def __init__(self, family: FamilyLikelihood, values: np.ndarray, lags: int, member: Member) -> None:
        """For values (groups, slots). `family` takes the occasions' effects as known."""
        self._family = family
        self._values = values
        self._upper = CrossedMoments(member, values, lags)

        whitening = Whitening(family, values, lags)
        self._effects = effects = TimeEffects(member, self._upper.sums, whitening, values)
        y, z = effects.own_values(), effects.removed(whitening.z[None])[0]
        self._lower = LowerLevels(whitening.beside_times(member.time_level.of_occasion, y, z), values)

        probes = effects.probes()
        by_level = (deflations(level, effects, probes) for level in self._lower.levels)
        self._deflations = list(zip(*by_level, strict=True))
        """For each group, those of its lower levels."""
        self.levels = [[*self._deflated(place), *self._upper.levels(place)] for place in range(len(values))]
        """For each group."""

    def _deflated(self, place: int) -> list[Moments]:
        """The lower levels' moments."""
        of_within, *of_days = self._deflations[place]
        within, *days = self._lower.moments[place]
        levels = [with_fewer_values(of_within.applied(within), self._effects.ranks[place])]
        for deflation, moments in zip(of_days, days, strict=True):
            assert moments.in_lower
            levels.append(deflation.applied(moments)._replace(in_lower=of_within.of_in_lower(moments.in_lower)))
        return levels

    def changes(self, stepped: np.ndarray) -> list[np.ndarray]:
        """For each group (M, steps), from values (steps, groups, slots)."""
        below = below_subjects(self._family, self._values, stepped)
        lower = self._lower.changes(below, self._family.reference, self._effects.removed).by_group

        by_group = []
        for place, upper in enumerate(self._upper.changes(stepped, below)):
            of_within, *of_days = self._deflations[place]
            within, *days = lower[place]

            # The day level's slopes were taken on the deflated errors themselves.
            days = [deflation.of(change) for deflation, change in zip(of_days, days, strict=True)]
            by_group.append(np.vstack([of_within.of(within, is_whole=True), *days, upper]))
        return by_group
