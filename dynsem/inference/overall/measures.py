"""The test of overall fit and its indices, for the whole model and for each level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dynsem.estimate.solution import Solution
from dynsem.inference.overall.day_baseline import day_deviance
from dynsem.inference.overall.misfit import Misfit, misfits
from dynsem.inference.overall.moments import Group, Moments
from dynsem.inference.overall.projection import Projection, residual_projections
from dynsem.inference.overall.scaling import Scaling, scaling
from dynsem.inference.overall.scope import NoTest, check_testable, lags_to_test
from dynsem.inference.overall.slopes import groups_of
from dynsem.inference.testing import indices
from dynsem.inference.testing.correlations import residual_correlations
from dynsem.inference.testing.indices import ChiSquare
from dynsem.inference.testing.robust import unrestricted
from dynsem.model.levels import DAY, LEVELS, WITHIN, Level

_MOMENTS_A_VALUE = 0.5
"""With more, the statistic spreads wider than a chi-square: 9 to 12% of true models were rejected at 0.8."""
_BIAS = 1.5
"""A degree of freedom adds 1 + b / n to the statistic's mean, for a group of n. In simulations b ran from -1 to 3."""
_TOLERATED_SHIFT = 0.3
"""In SDs of the chi-square. So much turns a level of 5% into about 8%."""


@dataclass(frozen=True)
class OverallFit:
    """Of a whole model, or of one level. With no degrees of freedom, the p-value is NaN."""

    lags: int
    test: ChiSquare
    baseline: ChiSquare
    n: float
    """For the RMSEA: a group's mean number of answered occasions, or at a higher level of its units."""
    srmr: float = math.nan
    scaling: Scaling | None = None
    """If the fit has robust errors."""
    is_rough: bool = False
    """Whether the data are too few for the statistic to follow a chi-square."""
    levels: dict[Level, OverallFit] = field(default_factory=dict)
    """Empty if the model has one. Their chi-squares and degrees of freedom add up to the whole's."""
    misfits: tuple[Misfit, ...] = field(default=(), repr=False)

    @property
    def chisq(self) -> float:
        return self.test.chisq

    @property
    def df(self) -> int:
        return self.test.df

    @property
    def pvalue(self) -> float:
        return self.test.pvalue

    @property
    def rmsea(self) -> float:
        return math.sqrt(max(self.test.excess, 0) / (self.n * self.df)) if self.df else 0.0

    @property
    def cfi(self) -> float:
        return _incremental(self.test, self.baseline)["cfi"]

    @property
    def tli(self) -> float:
        return _incremental(self.test, self.baseline)["tli"]

    @property
    def scaled(self) -> ChiSquare | None:
        return ChiSquare(self.scaling.applied(*self.test), self.df) if self.scaling else None

    @property
    def caution(self) -> str:
        """Empty unless some p-value is rough."""
        levels = [level.word for level, of_level in self.levels.items() if of_level.is_rough]
        if not (levels or self.is_rough):
            return ""
        where = f" at the {levels[0]} level" if len(levels) == 1 else ""
        return (
            f"The data are few for so many moments{where}, so the chi-square may reject too often. Take the p-value "
            "from fit_measures(bootstrap=500)."
        )

    def named(self) -> dict[str, float]:
        """Under lavaan's names."""
        measures: dict[str, float] = {}
        for prefix, test in (("", self.test), ("baseline_", self.baseline)):
            measures |= {f"{prefix}chisq": test.chisq, f"{prefix}df": test.df, f"{prefix}pvalue": test.pvalue}
        measures |= _incremental(self.test, self.baseline) | indices.rmsea(self.chisq, self.df, self.n)

        return measures | self._without_normality()

    def _without_normality(self) -> dict[str, float]:
        """The `_robust` indices estimate what the plain ones do, from the statistic's excess over its own mean.

        The baseline is scaled as the model is, so CFI and TLI are the same under either name.
        """
        if not (self.scaling and self.scaled):
            return {}

        factor = self.scaling.mean / self.df if self.df else 1.0
        spread = self.scaling.spread(self.df) if self.df else 1.0
        excess = self.chisq - factor * self.df
        baseline_excess = self.baseline.chisq - factor * self.baseline.df
        incremental = indices.incremental(excess, self.df, baseline_excess, self.baseline.df)

        measures = {"chisq_scaled": self.scaled.chisq, "pvalue_scaled": self.scaled.pvalue}
        measures["chisq_scaling_factor"] = factor if self.df else math.nan
        for suffix, n in (("scaled", self.n), ("robust", self.n / spread)):
            named = incremental | indices.rmsea(self.scaled.chisq, self.df, n)
            measures |= {f"{name}_{suffix}": value for name, value in named.items()}
        return measures


def _is_rough(moments: Sequence[Moments], df: int) -> bool:
    """Small biases add up over many groups, faster than the chi-square's SD grows."""
    if not df:
        return False

    n_moments = sum(len(level.values) for level in moments)
    is_crowded = df > _MOMENTS_A_VALUE * sum(level.n_values for level in moments)
    bias = _BIAS * df / n_moments * sum(len(level.values) / max(1, level.n) for level in moments)
    return is_crowded or bias > _TOLERATED_SHIFT * math.sqrt(2 * df)


def _incremental(test: ChiSquare, baseline: ChiSquare) -> dict[str, float]:
    return indices.incremental(test.excess, test.df, baseline.excess, baseline.df)


def _of_levels(groups: Sequence[Group], moments: Sequence[Moments], projection: Projection, lags: int) -> OverallFit:
    """For the moments that the projection counts."""
    df = projection.df
    residuals = projection.times([group.values for group in groups])
    chisq = float(sum(of_group @ of_group for of_group in residuals)) if df else 0.0

    baseline = ChiSquare(
        max(0.0, chisq + sum(level.baseline.deviance for level in moments)),
        max(0, sum(len(level.values) - level.baseline.n_params for level in moments)),
    )
    n = float(np.mean([level.n for level in moments if level.level == moments[0].level]))
    robust = scaling(groups, projection) if groups[0].terms else None
    return OverallFit(lags, ChiSquare(chisq, df), baseline, n, scaling=robust, is_rough=_is_rough(moments, df))


def lagged_srmrs(solution: Solution, lags: int) -> dict[Level, float]:
    """For each level of `residual_correlations`, their root mean square, each weighted by its number of pairs."""
    table = residual_correlations(solution, lags).dropna(subset="residual")
    words = table["level"].to_numpy() if "level" in table else np.full(len(table), WITHIN.word)
    by_level = {level: table[words == level.word] for level in LEVELS}
    return {
        level: math.sqrt(np.average(rows["residual"] ** 2, weights=rows["n"]))
        for level, rows in by_level.items()
        if len(rows)
    }


def _pooled_srmr(moments: Sequence[Moments]) -> float:
    """Groups are weighted by their sizes."""
    known = [each for each in moments if not math.isnan(each.srmr)]
    return float(np.average([each.srmr for each in known], weights=[each.n for each in known])) if known else math.nan


def chi_squares(solution: Solution, lags: int, robust: bool = False) -> OverallFit:
    """`overall_fit` without what only the indices need: the lower levels' SRMRs, and the day level's baseline.

    It is scaled if the fit has robust errors, or with `robust`.
    """
    with np.errstate(all="ignore"):
        groups = groups_of(unrestricted(solution), lags, robust=robust or solution.plain_root is not None)
    if not all(np.isfinite(array).all() for group in groups for array in (group.values, group.own, group.shared)):
        raise NoTest(
            "There is no test of overall fit, since the likelihood ends right beside the estimates, as it does at a "
            "unit root. Simplify the model."
        )

    moments = [level for group in groups for level in group.levels]
    cumulative = residual_projections(groups)
    projection = cumulative[max(cumulative)]
    whole = _of_levels(groups, moments, projection, lags)
    if len(moments) == len(groups):
        return replace(whole, misfits=misfits(groups, {WITHIN: projection}))

    # What the within level's moments alone reject is its own misfit. Each higher level has what it adds.
    projections = {WITHIN: cumulative[WITHIN]}
    for lower, level in itertools.pairwise(cumulative):
        projections[level] = cumulative[level].less(cumulative[lower])

    levels = {}
    for level, of_level in projections.items():
        own = [each for each in moments if each.level == level]
        levels[level] = replace(_of_levels(groups, own, of_level, lags), srmr=_pooled_srmr(own))
    return replace(whole, levels=levels, misfits=misfits(groups, projections))


def _with_deviance(overall: OverallFit, added: float) -> OverallFit:
    """With so much more in the baseline's chi-square."""
    chisq, df = overall.baseline
    return replace(overall, baseline=ChiSquare(float(np.maximum(0.0, chisq + added)), df))


def overall_fit(solution: Solution, lags: int | None = None) -> OverallFit:
    """The test of all moments up to so many lags. Raises `NoTest`, with the reason, for a model that has none."""
    check_testable(solution)
    lags = lags_to_test(solution, lags)
    overall = chi_squares(solution, lags)

    srmrs = lagged_srmrs(solution, lags)
    levels = {level: replace(own, srmr=srmrs.get(level, own.srmr)) for level, own in overall.levels.items()}
    if DAY in levels:
        deviance = day_deviance(unrestricted(solution))
        levels |= {WITHIN: _with_deviance(levels[WITHIN], -deviance), DAY: _with_deviance(levels[DAY], deviance)}
    return replace(overall, srmr=srmrs.get(WITHIN, math.nan), levels=levels)
