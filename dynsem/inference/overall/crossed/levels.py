"""The shared occasions and the subjects of a family with a time level: their priors, regressors and pairs."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood, Prior
from dynsem.estimate.filtering.time_level import TimeLevel
from dynsem.estimate.shared.times import TimeIntegral
from dynsem.inference.implied.process import product_name
from dynsem.inference.overall.crossed.scores import Units
from dynsem.inference.overall.crossed.sums import Comparisons, LevelSums, Pairs
from dynsem.inference.overall.moments import Distribution
from dynsem.inference.overall.regressors import is_shared, new_part, own_regressors, regressors_of_days
from dynsem.inference.overall.upper import centred_regressors
from dynsem.inference.overall.whitening import continues
from dynsem.model.equations.structure import Between
from dynsem.model.levels import BETWEEN, TIME, Level
from dynsem.model.numerics.autodiff import plain
from dynsem.model.table import Var


def _without_factors(prior: Prior, equations: Between, names: Sequence[str]) -> Distribution:
    places = np.array([equations.names.index(name) for name in names], np.intp)
    mean, cov = map(plain, prior.everything)
    return Distribution(mean[:, places, 0], cov[:, places[:, None], places])


def _named_regressors(equations: Between, predictors: np.ndarray) -> dict[Var, np.ndarray]:
    names = (Var(product_name(each.regressors)) for each in equations.inputs)
    return dict(zip(names, centred_regressors(predictors[..., 0]).T, strict=True))


class _CrossedLevel(abc.ABC):
    """The units of all groups of one family."""

    level: Level

    def __init__(self, names: Sequence[str], outcomes: np.ndarray, group_place: np.ndarray, values: np.ndarray) -> None:
        """The `names` are of the effects and then the `outcomes`. `values` (groups, slots) are the estimates."""
        self._names = names
        self._by_group = [np.flatnonzero(group_place == place) for place in range(len(values))]
        self._fitted = self._prior(values)

        self.n_effects = len(names) - outcomes.shape[1]
        self.mean_effects = self._fitted.mean[:, : self.n_effects]
        self._observed = np.hstack([self.mean_effects, outcomes])
        self._expected = np.where(np.isnan(self._observed), np.nan, self._fitted.mean)

    @abc.abstractmethod
    def _prior(self, values: np.ndarray) -> Distribution:
        """Of the effects and outcomes, from values (groups, slots)."""

    @abc.abstractmethod
    def _comparisons(self, units: np.ndarray, lags: int) -> Comparisons:
        """Of one group's units."""

    def units(self, values: np.ndarray, as_expected: bool) -> list[Units]:
        """For each group, under these values. The outcomes are as observed, or as the fitted model expects them."""
        mean, cov = self._prior(values)
        known = self._expected if as_expected else self._observed
        return [Units(Distribution(mean[these], cov[these]), known[these], self.n_effects) for these in self._by_group]

    def sums(self, place: int, lags: int) -> LevelSums:
        """Of one group."""
        these = self._by_group[place]
        fitted = Distribution(self._fitted.mean[these], self._fitted.cov[these])
        return LevelSums(self.level, self._names, fitted, self._comparisons(these, lags))


class _Subjects(_CrossedLevel):
    """Without a between level they have no variables."""

    level = BETWEEN

    def __init__(self, wide: FamilyLikelihood, values: np.ndarray) -> None:
        self._wide = wide
        layout = wide.layout
        names = [*wide.within.linear_effects, *(wide.between.outcomes if wide.between else ())]
        outcomes = layout.outcomes if wide.between else np.zeros((len(layout.subjects), 0))
        super().__init__(names, outcomes, layout.group_place, values)

    def _prior(self, values: np.ndarray) -> Distribution:
        if self._wide.between:
            return _without_factors(self._wide.prior(values), self._wide.between, self._names)
        n = len(self._wide.layout.subjects)
        return Distribution(np.zeros((n, 0)), np.zeros((n, 0, 0)))

    def _comparisons(self, units: np.ndarray, lags: int) -> Comparisons:
        regressors = {Var(""): np.ones(len(units))}
        if self._wide.between:
            regressors = _named_regressors(self._wide.between, self._wide.layout.predictors[units])
        every = np.arange(len(units))
        return Comparisons(regressors, [Pairs(every, every)])


class _Times(_CrossedLevel):
    level = TIME

    def __init__(self, wide: FamilyLikelihood, time_level: TimeLevel, values: np.ndarray) -> None:
        self._wide = wide
        self._time_level = time_level
        names = [*time_level.effects, *time_level.equations.outcomes]
        super().__init__(names, time_level.outcomes, time_level.group_place, values)

    def _prior(self, values: np.ndarray) -> Distribution:
        return _without_factors(self._time_level.prior(values), self._time_level.equations, self._names)

    def _pairs(self, times: np.ndarray, lags: int) -> list[Pairs]:
        """They never cross a night."""
        occasions = self._time_level.occasions
        day = occasions.panel.day[occasions.example[self._time_level.times[times]]]
        same_day = continues(np.append(True, day[1:] != day[:-1]), lags)
        return [Pairs(earlier + lag, earlier) for lag, earlier in enumerate(map(np.flatnonzero, same_day.T))]

    def _shared_regressors(self, times: np.ndarray) -> dict[Var, np.ndarray]:
        """Those of the lower levels that all subjects of an occasion have in common."""
        layout, of_occasion = self._wide.layout, self._time_level.of_occasion
        answered = np.isin(of_occasion, times) & ~np.isnan(layout.data.y).all(axis=1)
        time = of_occasion[answered] - times[0]
        day = np.cumsum(layout.begins_day) - 1
        of_days = {product: values[day] for product, values in regressors_of_days(self._wide).items()}

        shared = {}
        for product, values in (of_days | own_regressors(self._wide)).items():
            values = values[answered]
            if np.ptp(values) > 0 and is_shared(values, time):
                of_times = np.zeros(len(times))
                of_times[time] = values - values.mean()
                shared[product[0] if len(product) == 1 else Var(product_name(product))] = of_times
        return shared

    def _comparisons(self, units: np.ndarray, lags: int) -> Comparisons:
        """The regressors come with whatever their earlier values add."""
        time_level, pairs = self._time_level, self._pairs(units, lags)
        own = self._shared_regressors(units) | _named_regressors(time_level.equations, time_level.predictors[units])
        x = np.column_stack(list(own.values()))

        regressors = dict(own)
        for var, values in own.items():
            for lag, (later, earlier) in enumerate(pairs[1:], var.lag + 1):
                shifted = np.full(len(units), np.nan)
                shifted[later] = values[earlier]
                if (new := new_part(shifted, x, ~np.isnan(shifted))) is not None:
                    regressors.setdefault(var.at(lag), new)
        return Comparisons(regressors, pairs)


class Member:
    """One family of the integral over a time level."""

    def __init__(self, integral: TimeIntegral, place: int, values: np.ndarray) -> None:
        """`values` (groups, slots) are the estimates."""
        wide = integral.wide[place]
        self.time_level = integral.levels[place]
        self.forms = integral.forms[place]
        self.known = functools.partial(integral.known, place)
        self.times = _Times(wide, self.time_level, values)
        self.subjects = _Subjects(wide, values)

        layout, now = wide.layout, self.forms.now
        wide = wide.with_reference(slice(1, layout.subject_width), self.subjects.mean_effects[layout.series_subject])
        self.wide = wide.with_reference(now.places, self.times.mean_effects[now.time, now.effect])
        """The family in which both levels' effects are unknowns, measured from their fitted means."""
