"""The within level and any day level of one family: the two whose moments are made of the prediction errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.inference.overall.days import DayMoments
from dynsem.inference.overall.whitening import Estimates, Whitening, expected_values
from dynsem.inference.overall.within import WithinMoments
from dynsem.model.levels import DAY

_BATCH_CELLS = 2**19
"""Several steps are taken in one pass, while their bands have no more cells than this. More would leave the cache."""


LowerLevel = WithinMoments | DayMoments


class LowerChanges(NamedTuple):
    by_group: list[list[np.ndarray]]
    """For each group and level (M, steps): the moments' expectations, had the data come from the stepped values."""
    effects: dict[int, tuple[Estimates | None, int]]
    """By step: the estimates of the subjects' effects in its batch, and its place there."""


def below_subjects(family: FamilyLikelihood, values: np.ndarray, stepped: np.ndarray) -> np.ndarray:
    """The `stepped` values (steps, groups, slots), with the time and between levels as they are in `values`.

    A random slope's moments scale the doubt about earlier regressors. That is no way to identify them, and must not
    cost the within level a degree of freedom.
    """
    return np.where([row.level > DAY for row in family.within.rows], values, stepped)


class LowerLevels:
    def __init__(self, whitening: Whitening, values: np.ndarray) -> None:
        """For values (groups, slots)."""
        self._whitening = whitening
        self._values = values
        self._within = WithinMoments(whitening)
        self._days = DayMoments(whitening, self._within) if whitening.family.layout.days else None

        self.levels: list[LowerLevel] = [self._within, self._days] if self._days else [self._within]
        self.moments = [[level.moments(place) for level in self.levels] for place in range(len(values))]
        """For each group."""

    def _batches(self, below: np.ndarray) -> Iterator[np.ndarray]:
        size = max(1, _BATCH_CELLS // self._whitening.band.size)
        steps = np.flatnonzero((below != self._values).any(axis=(1, 2)))
        for first in range(0, len(steps), size):
            yield steps[first : first + size]

    def changes(
        self, below: np.ndarray, reference: np.ndarray, own_part: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> LowerChanges:
        """Under each step of `below_subjects`.

        Args:
            below: (steps, groups, slots).
            reference: The values of the unknowns at which the fitted model's E y is taken.
            own_part: Takes from changes in the errors (steps, n, p) whatever belongs to a time level.
        """
        whitening, family = self._whitening, self._whitening.family
        expected = expected_values(family, self._values, reference)

        by_group = [[np.zeros((len(level.values), len(below))) for level in levels] for levels in self.moments]
        effects: dict[int, tuple[Estimates | None, int]] = {}
        for steps in self._batches(below):
            whitened, estimates = whitening.at(below[steps], expected, reference)
            effects |= {step: (estimates, which) for which, step in enumerate(steps)}
            by_level = [self._within.changes(own_part(whitened.z[..., 0]), whitened.band)]
            if self._days:
                of_data, _ = whitening.at(below[steps], family.layout.data.y, family.reference)
                by_level.append(self._days.changes(own_part(whitening.whole_z - of_data.z[..., 0])))

            for k, of_level in enumerate(by_level):
                for of_group, change in zip(by_group, of_level, strict=True):
                    of_group[k][:, steps] = change.T
        return LowerChanges(by_group, effects)
