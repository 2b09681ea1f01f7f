"""What the summary and the report say of the overall fit of a model with lags."""

from __future__ import annotations

import math
from collections.abc import Callable

from dynsem.errors import DynsemError
from dynsem.estimate.solution import Solution
from dynsem.inference.estimates.tidy import in_group
from dynsem.inference.overall.measures import OverallFit
from dynsem.inference.overall.misfit import Misfit
from dynsem.inference.overall.scope import check_testable, has_lags, is_cheap, lags_to_test
from dynsem.model.levels import BETWEEN, DAY, TIME, WITHIN
from dynsem.model.table import Var

Line = tuple[str, str]
"""A name, and what is said under it."""

_ALPHA = 0.05
_MISFITS_NAMED = 3
_PLAIN_Z = 1.96


def _chi_square(overall: OverallFit) -> str:
    if not overall.df:
        return "0 df, so there is nothing to test"
    chisq, df = test = overall.scaled or overall.test
    pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
    return f"{'scaled ' if overall.scaled else ''}chi-square {chisq:.3f} on {df:,} df, {pvalue}"


def _indices(overall: OverallFit, with_srmr: bool = True) -> str:
    measures = overall.named()
    suffix = "_robust" if overall.scaled else ""
    cfi, tli, rmsea, lower, upper = (
        measures[name + suffix] for name in ("cfi", "tli", "rmsea", "rmsea_ci_lower", "rmsea_ci_upper")
    )
    text = f"CFI {cfi:.3f}, TLI {tli:.3f}, RMSEA {rmsea:.3f} (90% CI {lower:.3f} to {upper:.3f})"
    if overall.scaled:
        text = f"robust {text}"
    return f"{text}, SRMR {overall.srmr:.3f}" if with_srmr and not math.isnan(overall.srmr) else text


def _misfit(solution: Solution, misfit: Misfit) -> str:
    label = misfit.label
    what = f"{label.lhs} with {Var(label.rhs, label.lag)}"
    if label.op == "~1":
        what = f"the mean of {label.lhs}"
    elif label.lhs == label.rhs and not label.lag:
        what = f"the variance of {label.lhs}"
    level = {DAY: " between days", TIME: " over shared occasions", BETWEEN: " between subjects"}.get(misfit.level, "")
    return f"{what}{level}{in_group(solution, misfit.group)} (z = {misfit.z:.1f})"


def _of_test(solution: Solution, overall: OverallFit) -> list[Line]:
    lines = [("Overall fit", f"{_chi_square(overall)} (moments up to lag {overall.lags})")]
    levels = dict(overall.levels)
    if levels and levels[WITHIN].df == overall.df:
        del levels[WITHIN]  # its test is the whole's
    if overall.df:
        lines.append(("", _indices(overall, with_srmr=WITHIN not in levels)))

    for level, of_level in levels.items():
        lines.append((f"  {level.word}", _chi_square(of_level)))
        if of_level.df:
            lines.append(("", _indices(of_level)))
    if overall.caution:
        lines.append(("", overall.caution))

    parts = (overall, *overall.levels.values())
    if any((part.scaled or part.test).pvalue < _ALPHA for part in parts) and overall.misfits:
        first, *others = overall.misfits[:_MISFITS_NAMED]
        named = [first, *(misfit for misfit in others if abs(misfit.z) > _PLAIN_Z)]
        largest = "; ".join(_misfit(solution, misfit) for misfit in named)
        lines.append(("Largest misfit", f"{largest}. See misfit() and modindices()"))
    return lines


def lines_on(solution: Solution, test: Callable[[int], OverallFit]) -> list[Line]:
    """None for a model without lags, or a fit that failed. `test` takes the number of lags."""
    if not (has_lags(solution) and solution.converged and solution.likelihood):
        return []

    lags = lags_to_test(solution, None)
    try:
        check_testable(solution)
        if not is_cheap(solution, lags):
            return [("Overall fit", "left out to save time; fit_measures() gives chi-square, CFI and RMSEA")]
        return _of_test(solution, test(lags))
    except DynsemError as error:
        return [("Overall fit", f"not tested. {error}")]
