"""Residual correlations whose implied side is the mean over simulated studies.

Both sides are plain correlations of the answers, about observed means. Whatever bias that centring brings is the same
on both.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from dynsem.data.arrange.shared_occasions import SharedOccasions
from dynsem.data.arrange.whole_days import day_numbers
from dynsem.data.panel import Panel
from dynsem.errors import DataError
from dynsem.estimate.solution import Solution
from dynsem.inference.estimates.tidy import Record
from dynsem.inference.testing.simulated import Correlations, simulated
from dynsem.model.families import Family
from dynsem.model.levels import BETWEEN, DAY, TIME


class _WithinDays(Correlations):
    """About the day's own mean, where the model gives it one."""

    def _owner(self, name: str) -> np.ndarray:
        if name in self._table.variables(self.group, DAY):
            return np.cumsum(self._panel.restart[self._occasions]) - 1
        return super()._owner(name)


class _BetweenDays(Correlations):
    """Of the means of each day's answers. Lags count days."""

    level = DAY

    @property
    def _mornings(self) -> np.ndarray:
        """Their places among the group's occasions."""
        return np.flatnonzero(self._panel.restart[self._occasions])

    def _values(self, panel: Panel, name: str) -> np.ndarray:
        return _means(super()._values(panel, name), np.cumsum(self._panel.restart[self._occasions]) - 1)

    def _owner(self, name: str) -> np.ndarray:
        subject = self._panel.subject[self._occasions[self._mornings]]
        return subject * (name in self._table.variables(self.group, BETWEEN))

    def _pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        first = self._occasions[self._mornings]
        if not lag:
            return np.arange(len(first)), np.arange(len(first))

        number = day_numbers(self._panel)[self._panel.day[first]]
        on_one_line = number + self._panel.subject[first] * (np.ptp(number) + lag + 1)
        _, later, earlier = np.intersect1d(on_one_line, on_one_line + lag, return_indices=True)
        return later, earlier


class _OverTimes(Correlations):
    """Of the means of each shared occasion's answers, each less its subject's mean. Pairs never cross a night."""

    level = TIME

    @functools.cached_property
    def _time(self) -> np.ndarray:
        """For each of the group's occasions, the shared one, counted from 0."""
        return np.unique(SharedOccasions(self._panel).of_occasion[self._occasions], return_inverse=True)[1]

    def _values(self, panel: Panel, name: str) -> np.ndarray:
        values = super()._values(panel, name)
        subject = super()._owner(name)
        return _means(values - _means(values, subject)[subject], self._time)

    def _owner(self, name: str) -> np.ndarray:
        return np.zeros(self._time.max() + 1, np.intp)

    def _pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        day = self._panel.day[self._occasions[np.unique(self._time, return_index=True)[1]]]
        later = np.arange(lag, len(day))
        later = later[day[later] == day[later - lag]]
        return later, later - lag


def _means(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """For each owner; NaN if it has no value."""
    with np.errstate(invalid="ignore"):
        return np.bincount(owner, np.nan_to_num(values)) / np.bincount(owner, ~np.isnan(values))


def _lags_of_days(panel: Panel, lags: Sequence[int]) -> Sequence[int]:
    """Only 0, where the days' labels do not tell how far apart they are."""
    try:
        day_numbers(panel)
    except DataError:
        return [lag for lag in lags if not lag]
    return lags


def _of_days(solution: Solution, family: Family, group: int, lags: Sequence[int]) -> Iterator[Correlations]:
    if family.days and (day_lags := _lags_of_days(solution.panel, lags)):
        yield _BetweenDays(solution, family.days.within.observed, group, day_lags)


def of_days_and_times(solution: Solution, family: Family, group: int, lags: Sequence[int]) -> Iterator[Correlations]:
    """The measures of those of the two levels that a group has."""
    yield from _of_days(solution, family, group, lags)
    if family.time and (columns := [name for name in family.time.names if name in solution.table.columns[group]]):
        yield _OverTimes(solution, columns, group, lags)


def _measures(solution: Solution, lags: Sequence[int]) -> Iterator[Correlations]:
    for family in solution.model.families:
        of_occasions = [name for name in family.within.observed if name not in family.within.once_a_day]
        for group in map(int, family.groups):
            if not family.days:
                yield Correlations(solution, of_occasions, group, lags)
                continue

            yield _WithinDays(solution, of_occasions, group, lags)
            yield from _of_days(solution, family, group, lags)


def simulated_correlations(solution: Solution, lags: Sequence[int]) -> Iterator[Record]:
    """The rows of `residual_correlations`."""
    measures = list(_measures(solution, lags))
    cuts = np.cumsum([measure.counts.size for measure in measures])[:-1]
    studies = simulated(solution, lambda panel: np.concatenate([measure(panel).ravel() for measure in measures]))
    means = np.ma.masked_invalid(studies).mean(axis=0).filled(np.nan)

    for measure, flat in zip(measures, np.split(means, cuts), strict=True):
        observed = measure(solution.panel)
        implied = flat.reshape(observed.shape)
        for cell in np.ndindex(observed.shape):
            k, i, j = cell
            if measure.lags[k] or i < j:
                numbers = observed[cell], implied[cell], observed[cell] - implied[cell], int(measure.counts[cell])
                yield measure.group, measure.level, measure.names[i], measure.names[j], measure.lags[k], *numbers
