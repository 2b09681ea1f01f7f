"""The moments of all levels of one family, and how other values of its rows would move them."""

from __future__ import annotations

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.inference.overall.between import BetweenMoments
from dynsem.inference.overall.lower import LowerLevels, below_subjects
from dynsem.inference.overall.moments import Terms
from dynsem.inference.overall.whitening import Whitening


class FamilyMoments:
    """Of a family whose subjects are independent."""

    def __init__(self, family: FamilyLikelihood, values: np.ndarray, lags: int) -> None:
        """For values (groups, slots)."""
        self._family = family
        self._values = values
        whitening = Whitening(family, values, lags)
        self._lower = LowerLevels(whitening, values)

        has_between = family.between and (family.within.linear_effects or family.between.outcomes)
        self._between = BetweenMoments(whitening, values) if has_between else None
        self.levels = [
            [*lower, self._between.moments(place)] if self._between else lower
            for place, lower in enumerate(self._lower.moments)
        ]
        """For each group."""

    def changes(self, stepped: np.ndarray) -> list[np.ndarray]:
        """For each group (M, steps), from values (steps, groups, slots)."""
        family, layout = self._family, self._family.layout
        reference = family.reference.copy()
        if self._between:
            q = layout.subject_width - 1
            reference[:, 1 : 1 + q, 0] = self._between.prior.mean[layout.series_subject, :q]
        by_group, effects = self._lower.changes(below_subjects(family, self._values, stepped), reference)

        if self._between:
            of_between = [np.zeros((len(levels[-1].values), len(stepped))) for levels in self.levels]
            for step, values in enumerate(stepped):
                for place, change in enumerate(self._between.changes(values, *effects.get(step, (None, 0)))):
                    of_between[place][:, step] = change
            by_group = [[*lower, between] for lower, between in zip(by_group, of_between, strict=True)]
        return [np.vstack(of_group) for of_group in by_group]

    def terms(self, place: int, by_subject: bool) -> list[Terms]:
        below = [level.terms(place, by_subject) for level in self._lower.levels]
        return [*below, self._between.terms(place)] if self._between else below
