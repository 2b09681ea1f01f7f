"""All the measures that a fit has, under lavaan's names."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import pandas as pd

from dynsem.errors import DynsemError, listing, suggest, warn
from dynsem.estimate.solution import Solution
from dynsem.inference.estimates import criteria
from dynsem.inference.implied.moments import NotStationary
from dynsem.inference.overall.bootstrap import Bootstrap, bootstrap_pvalues
from dynsem.inference.overall.measures import OverallFit, lagged_srmrs
from dynsem.inference.overall.scope import NoTest, check_testable, has_lags, lags_to_test
from dynsem.inference.testing.measures import References
from dynsem.inference.testing.refits import need_maximum
from dynsem.inference.testing.saturated import NoReference, has_saturated
from dynsem.model.levels import WITHIN

_FROM_CHI_SQUARE = ("chisq", "df", "pvalue", "cfi", "tli", "rmsea")
_OF_A_LEVEL = (*_FROM_CHI_SQUARE, "rmsea_ci_lower", "rmsea_ci_upper", "srmr")

Test = Callable[[int], OverallFit]
"""From the number of lags. A fit keeps what it gives."""


def _requested(names: str | Sequence[str] | None) -> list[str] | None:
    """The names in dynsem's spelling, or None for all."""
    if names is None:
        return None
    listed = list(names) if pd.api.types.is_list_like(names) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise DynsemError(f"fit_measures takes a name or a list of names, such as ['cfi', 'rmsea'], not {names!r}.")

    spelt = [str(name).strip().lower().replace(".", "_") for name in listed]
    return None if "all" in spelt else spelt


def _why_no_chi_square(solution: Solution, lags: int) -> str:
    """Empty if there is one."""
    if solution.likelihood is None:
        return " The fit was saved without its data."
    if _uses_lags(solution, lags):
        try:
            check_testable(solution)
        except NoTest as error:
            return f" {error}"
    elif solution.table.responses:
        return " With ordinal, censored or count columns there is no saturated model; test models with compare()."
    elif solution.table.has_days or solution.table.has_time_level:
        return (
            " With a day or time level there is no saturated model. Pass lags=1 or more for a test, or use compare()."
        )
    elif not has_saturated(solution):
        return " It needs a saturated model, and there is none with curves, rv() or REML."
    return ""


def _why_absent(name: str, solution: Solution, lags: int, measures: dict[str, float]) -> str:
    plain = name.removesuffix("_scaled").removesuffix("_robust").removesuffix("_scaling_factor")
    if plain != name and plain in measures and solution.plain_root is None:
        return f"'{name}' needs a fit with se='robust'."
    if name.startswith("pvalue_bootstrap") and "pvalue_bootstrap" not in measures:
        return f"'{name}' needs replicates, as in fit_measures(bootstrap=500)."

    reason = ""
    if name.startswith("srmr") and name.replace("srmr", "chisq") in measures:
        reason = " There is no correlation to compare, as for a variance of 0, or one column without lags."
    elif name.split("_")[0] in (*_FROM_CHI_SQUARE, "srmr"):
        reason = _why_no_chi_square(solution, lags)
    reason = reason or suggest(name, measures)
    return f"This fit has no measure '{name}'.{reason} Its measures are {listing(measures, len(measures))}."


def _uses_lags(solution: Solution, lags: int) -> bool:
    return has_lags(solution) or lags > 0


def _srmr(value: float) -> dict[str, float]:
    return {} if math.isnan(value) else {"srmr": value}


def _of_test(overall: OverallFit) -> dict[str, float]:
    measures = _srmr(overall.srmr) | {"lags": overall.lags} | overall.named()
    for level, of_level in overall.levels.items():
        named = of_level.named() | _srmr(of_level.srmr)
        kept = [name for name in named if name.removesuffix("_scaled").removesuffix("_robust") in _OF_A_LEVEL]
        measures |= {f"{name}_{level.word}": named[name] for name in kept}
    return measures


def _srmr_alone(solution: Solution, lags: int) -> dict[str, float]:
    srmrs = lagged_srmrs(solution, lags)
    by_level = {f"srmr_{level.word}": srmr for level, srmr in srmrs.items() if solution.table.has_days}
    return _srmr(srmrs.get(WITHIN, math.nan)) | by_level


def _of_moments(solution: Solution, lags: int, test: Test | None, is_bootstrapped: bool) -> dict[str, float]:
    """Those that compare observed and implied moments. Without a `test`, a model with lags gets only the SRMR."""
    if not _uses_lags(solution, lags):
        if has_saturated(solution):
            return References(solution).measures(solution)
        return {} if solution.table.responses else _srmr_alone(solution, lags)

    if test is None or _why_no_chi_square(solution, lags):
        return _srmr_alone(solution, lags)
    try:
        overall = test(lags)
    except NoTest as error:
        warn(str(error))
        return _srmr_alone(solution, lags)

    if overall.caution and not is_bootstrapped:
        warn(overall.caution)
    return _of_test(overall)


def fit_measures(
    solution: Solution,
    names: str | Sequence[str] | None,
    lags: object,
    test: Test | None,
    bootstrap: Bootstrap | None = None,
) -> pd.Series:
    """Nothing is computed that the names do not need."""
    requested = _requested(names)
    longest = lags_to_test(solution, lags)
    need_maximum(solution, "Fit measures")

    measures = {
        "npar": criteria.n_estimated(solution),
        "ntotal": criteria.sample_size(solution),
        "logl": solution.loglik,
    }
    measures |= criteria.information_criteria(solution)
    if solution.flat.size:
        more_df = "" if _uses_lags(solution, longest) else ", and more degrees of freedom"
        warn(f"The model is not identified, so it has fewer parameters than npar{more_df}.")

    lacking = set(requested or ["all"]) - set(measures)
    if lacking and solution.likelihood is None and not bootstrap:
        warn("The fit was saved without its data, so only the information criteria are given.")
    elif lacking:
        pvalues = bootstrap_pvalues(solution, longest, bootstrap) if bootstrap else {}
        lacking -= set(pvalues)
        needed_test = None if lacking == {"srmr"} else test
        try:
            measures |= _of_moments(solution, longest, needed_test, bool(pvalues)) if lacking else {}
        except (NoReference, NotStationary) as error:
            warn(f"Only the information criteria are given. {error}")
        measures |= pvalues

    for name in requested or ():
        if name not in measures:
            raise DynsemError(_why_absent(name, solution, longest, measures))
    return pd.Series({name: measures[name] for name in requested or measures}, dtype=float)
