"""Plain moments of a study's answers, for a test by simulation. Their biases are the same in a simulated study."""

from __future__ import annotations

import numpy as np

from dynsem.data.panel import Panel
from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.estimate.regressors.values import last_true
from dynsem.estimate.solution import Solution
from dynsem.inference.overall.regressors import earlier_regressors, own_regressors
from dynsem.inference.posterior.observed import in_data_units
from dynsem.inference.testing.simulated_correlations import of_days_and_times
from dynsem.model.levels import BETWEEN, WITHIN, Level

_WIDEST = 1.5
"""A subject's SD counts up to so many times the median one. A simulated subject near a unit root would else make its
study's correlations alone, and a few such studies would hide any misfit."""


def _spreads(values: np.ndarray) -> np.ndarray:
    """The log SD of each column, about 0."""
    return np.log(np.nansum(values**2, axis=0) / np.sum(~np.isnan(values), axis=0)) / 2


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns' means, and the values less those."""
    means = np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
    return means, values - means


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each centred column of one with each of the other, with missing values at their means."""
    first, second = (np.nan_to_num(values) for values in (first, second))
    return first.T @ second / np.outer(np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0))


class _OfGroup:
    def __init__(self, solution: Solution, family: FamilyLikelihood, place: int, lags: int) -> None:
        layout, panel = family.layout, solution.panel
        group = int(family.groups[place])
        self._table = solution.table
        self._names = family.within.observed
        self._outcomes = family.between.outcomes if family.between else []
        self._has_mean = np.isin(self._names, solution.table.variables(group, BETWEEN))

        self._occasions = np.flatnonzero(panel.subject_group[panel.subject] == group)
        _, self._first, self._subject = np.unique(panel.subject[self._occasions], True, True)
        age = self._occasions - last_true(panel.restart)[self._occasions]
        self._later = {lag: np.flatnonzero(age >= lag) for lag in range(1, lags + 1)}

        x = np.column_stack([*own_regressors(family).values(), *earlier_regressors(family, lags).values()])
        self._x = _centred(x[layout.group_place[layout.subject] == place, 1:])[1]
        self._between_x = _centred(layout.predictors[layout.group_place == place, 1:, 0])[1] if family.between else None
        self._of_others = list(of_days_and_times(solution, family.compiled, group, range(lags + 1)))

    def _values(self, panel: Panel, names: list[str]) -> np.ndarray:
        columns = [in_data_units(self._table, name, panel.columns[name][self._occasions]) for name in names]
        return np.reshape(columns, (len(names), len(self._occasions))).T

    def _subject_means(self, values: np.ndarray) -> np.ndarray:
        counts = np.add.reduceat(1.0 * ~np.isnan(values), self._first)
        return np.add.reduceat(np.nan_to_num(values), self._first) / counts

    def _capped(self, deviations: np.ndarray) -> np.ndarray:
        """Those of a subject who varies widely are scaled down."""
        sds = np.sqrt(self._subject_means(deviations**2))
        widest = _WIDEST * np.ma.median(np.ma.masked_where(~(sds > 0), sds), axis=0).filled(np.inf)
        return deviations * np.where(sds > widest, widest / sds, 1.0)[self._subject]

    def __call__(self, panel: Panel) -> dict[Level, np.ndarray]:
        values = self._values(panel, self._names)
        means, deviations = _centred(values)
        of_subjects = self._subject_means(values)
        deviations = self._capped(np.where(self._has_mean, values - of_subjects[self._subject], deviations))

        within = [means[~self._has_mean], _spreads(deviations), _correlations(deviations, self._x).ravel()]
        within.append(_correlations(deviations, deviations)[np.triu_indices(len(means), 1)])
        within += [_correlations(deviations[t], deviations[t - lag]).ravel() for lag, t in self._later.items()]
        by_level = {WITHIN: np.concatenate(within)}
        for measure in self._of_others:
            at_once, *lagged = measure(panel)
            by_level[measure.level] = np.append(at_once[np.triu_indices(len(at_once), 1)], lagged)
        if self._between_x is None:
            return by_level

        outcomes = self._subject_means(self._values(panel, self._outcomes))
        means, deviations = _centred(np.hstack([of_subjects[:, self._has_mean], outcomes]))
        between = [means, _spreads(deviations), _correlations(deviations, self._between_x).ravel()]
        between.append(_correlations(deviations, deviations)[np.triu_indices(len(means), 1)])
        return by_level | {BETWEEN: np.concatenate(between)}


class SampleMoments:
    """Of each group: means, log SDs, and correlations among the columns and with the regressors.

    The within level's are about each subject's own means, and include the lags. The between level's are of those means
    and the outcomes. A day or a time level has the correlations of its observed means, with their lags.
    """

    def __init__(self, solution: Solution, lags: int) -> None:
        with np.errstate(all="ignore"):
            self._groups = [
                _OfGroup(solution, family, place, lags)
                for family in solution.fitted.families
                for place in range(len(family.groups))
            ]
        self.levels = [level for level, moments in self._by_level(solution.panel) for _ in moments]
        """For each moment."""

    def _by_level(self, panel: Panel) -> list[tuple[Level, np.ndarray]]:
        with np.errstate(all="ignore"):
            return [pair for group in self._groups for pair in group(panel).items()]

    def __call__(self, panel: Panel) -> np.ndarray:
        return np.concatenate([moments for _, moments in self._by_level(panel)])
