"""Whether two fits have likelihoods of the same data, and whether the test between them is exact."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from dynsem.errors import DynsemError, listing, warn
from dynsem.estimate.solution import Solution
from dynsem.model.equations.structure import is_coefficient
from dynsem.model.initial.presample import Presample, reaches_back
from dynsem.model.levels import DAY, WITHIN
from dynsem.model.table import Row, Table

_SAME_VALUE = 1e-12


def check_comparable(a: Solution, b: Solution, both: str) -> None:
    """`both` names the two, at the head of a sentence."""
    if a.model.reml != b.model.reml:
        raise DynsemError(f"{both} are by ML and by REML, which cannot be compared. Use one estimator for all.")
    _check_same_responses(a.table, b.table, both)
    _check_same_data(a, b, both)

    if a.model.reml and _coefficients(a) != _coefficients(b):
        raise DynsemError(
            f"{both} differ in their intercepts or regressors, so their restricted likelihoods are of different "
            "contrasts of the data. Use estimator='ML'."
        )
    if a.counts.diffuse != b.counts.diffuse:
        raise DynsemError(
            f"{both} spend {a.counts.diffuse} and {b.counts.diffuse} values on diffuse elements, so their likelihoods "
            "are of different data. Give both the same start, as with initial='diffuse'."
        )
    if (a.options.se == "robust") != (b.options.se == "robust"):
        raise DynsemError(f"Only one of {both[0].lower()}{both[1:]} has robust errors. Fit both with the same se=.")


def _check_same_responses(a: Table, b: Table, both: str) -> None:
    """A density and a probability have no common scale. Two distributions of counts have one."""
    in_both = frozenset().union(*a.columns) & frozenset().union(*b.columns)
    differing = sorted(name for name in in_both - (a.counts & b.counts) if a.response(name) != b.response(name))
    if differing:
        raise DynsemError(
            f"{both} differ in the kind of response, the categories or the limits of {listing(differing)}, so their "
            "likelihoods are not on one scale. Fit the same data with the same ordered=, censored= and counts=."
        )


def _check_same_data(a: Solution, b: Solution, both: str) -> None:
    in_one_only = _modelled(a) ^ _modelled(b)
    if in_one_only:
        raise DynsemError(
            f"{both} are of different data: only one of them models {listing(sorted(in_one_only))}. Model the same "
            "columns in each; a column that only predicts is not modelled."
        )

    in_a, in_b = sum(a.counts.values), sum(b.counts.values)
    if in_a != in_b:
        raise DynsemError(f"{both} are of different data: {in_a:,} and {in_b:,} values. Fit the same rows.")

    if a.likelihood is None or b.likelihood is None:
        warn("A fit was saved without its data, so only the columns and the number of values could be checked.")
    elif not all(map(_are_close, _fingerprints(a), _fingerprints(b))):
        raise DynsemError(f"{both} are of different data: their modelled values differ. Fit the same table.")


def _modelled(solution: Solution) -> frozenset[str]:
    return frozenset().union(*solution.table.columns)


def _fingerprints(solution: Solution) -> list[np.ndarray]:
    """The answered occasions in an order that no grid or grouping changes, and each column's distinct values."""
    columns = solution.panel.columns
    names = sorted({name for family in solution.model.families for name in family.within.observed})
    y = np.column_stack([columns[name] for name in names])
    y = y[~np.isnan(y).all(axis=1)]

    distinct = [np.unique(columns[name][~np.isnan(columns[name])]) for name in sorted(_modelled(solution))]
    return [y[np.lexsort(y.T)], *distinct]


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, _SAME_VALUE, 0, equal_nan=True)


def _coefficients(solution: Solution) -> set[frozenset[Hashable]]:
    """For each coefficient that REML integrates out, the cells that it fills: with their groups, unless all share
    it."""
    table = solution.table
    slopes = {row.random: row for row in table.rows if row.random}

    by_parameter: dict[int, list[tuple[Hashable, Hashable]]] = {}
    for row, parameter in zip(table.rows, table.parameter, strict=True):
        if is_coefficient(row):
            slope = slopes.get(row.target.name)  # the mean of a random slope is a coefficient of its regressor
            regressors = row.regressors + slope.regressors if slope else row.regressors
            cell = (slope or row).target.name, tuple(sorted(regressors))
            by_parameter.setdefault(parameter, []).append((cell, solution.counts.groups[row.group]))

    coefficients: set[frozenset[Hashable]] = set()
    for cells in by_parameter.values():
        is_shared = len(cells) >= table.n_groups
        coefficients.add(frozenset(cell for cell, _ in cells) if is_shared else frozenset(cells))
    return coefficients


def doubt_about_test(small: Solution, large: Solution, both: str) -> str:
    """Why the likelihood ratio of the two may not follow its chi-square, or ''."""
    if reason := _different_pasts(small, large):
        return f"The test of {both} is not exact, since {reason}."
    if rows := _not_contained(small.table, large.table):
        return f"The test of {both} holds only if they are nested, and the larger lacks {listing(rows)}."
    if rows := _on_boundary(small, large):
        return (
            f"In the test of {both} the null lies on a boundary, of {listing(rows)}. The statistic is then "
            "no chi-square, and the p-value is usually too large: for one variance, twice what it should be."
        )
    return ""


def _presamples(solution: Solution) -> list[Presample]:
    return [family.presample for family in solution.model.families if family.presample]


def _used_at_once(solution: Solution) -> frozenset[str]:
    return frozenset().union(*(presample.used_at_once for presample in _presamples(solution)))


def _held_moderators(solution: Solution) -> set[str]:
    """Those whose past counts as constant, and can reach a first state."""
    process = solution.model.initial.regressors
    families = [family for family in solution.model.families if not family.initial.given.all()]
    names = {name for family in families for name in family.within.moderators}
    return {name for name in names if process and not process.fluctuates(name)}


def _different_pasts(small: Solution, large: Solution) -> str:
    """Why the two fits predict the past of a regressor that they share in different ways, or ''."""
    small_holds_first = any(reaches_back(family.within) and not family.presample for family in small.model.families)
    large_holds_first = large.model.initial.regressors is None
    if (small_holds_first and _presamples(large)) or (large_holds_first and _presamples(small)):
        return "they differ in initial_x. Fit both with the same"

    uncertain = {channel.name for presample in _presamples(small) for channel in presample.errors.channels}
    if held := sorted(uncertain & _held_moderators(large)):
        return f"only one holds {listing(held)} at its first value before a series. Fit both with initial_x='first'"

    names = sorted(uncertain & (_used_at_once(small) ^ _used_at_once(large)))
    if not names:
        return ""
    return (
        f"only one of them predicts the past of {listing(names)} from its first value. Write the same-occasion "
        f"effect in both, fixed at 0 where it is not wanted, as in 'y ~ 0*{names[0]}'"
    )


def _product(row: Row) -> Hashable:
    return tuple(sorted(row.regressors))


def _link(row: Row) -> Hashable:
    """Equal for a path in either direction, and the covariance of its ends."""
    return row.level, frozenset((row.target, row.source)), _product(row)


def _within_variables(table: Table) -> set[str]:
    return {row.target.name for row in table.rows if row.level == WITHIN}


def _not_contained(small: Table, large: Table) -> list[str]:
    """Free paths and covariances of the smaller model that the larger lacks, though it has their variables."""
    links = [row for row in small.rows if row.free and row.op in ("=~", "~", "~~") and not row.is_variance]
    present = [row for row in large.rows if not row.absent]

    products = set(map(_product, present))
    lacking = [row for row in links if _product(row) not in products]
    if _within_variables(small) == _within_variables(large):
        large_links = set(map(_link, present))
        lacking += [row for row in links if row.source and row.level == WITHIN and _link(row) not in large_links]
    if set(small.variables(0, DAY)) == set(large.variables(0, DAY)):
        large_links = set(map(_link, present))
        lacking += [row for row in links if row.source and row.level == DAY and _link(row) not in large_links]
    return list(dict.fromkeys(map(str, lacking)))


def _n_variances(table: Table) -> int:
    return len({row.key for row in table.rows if row.is_variance and not row.absent})


def _on_boundary(small: Solution, large: Solution) -> list[str]:
    """The rows of the larger model that the smaller holds at a bound, or whose variance it lacks."""
    same_groups = small.counts.groups == large.counts.groups

    def place(row: Row) -> Hashable:
        return (row.group, row.key) if same_groups else row.key

    held_at = {place(row): math.nan if row.free or row.random else row.value for row in small.table.rows}
    has_more_variances = _n_variances(large.table) > _n_variances(small.table)
    limits = large.model.space.restrictions

    rows = []
    for row, parameter in zip(large.table.rows, large.table.parameter, strict=True):
        # A row that the smaller model lacks is 0 there. But a variance under another name is no new one, and a
        # start that is not free has the moments that its model implies.
        is_zero_if_lacking = row.op != "::" and not row.initial and (has_more_variances or not row.is_variance)
        value = held_at.get(place(row), 0.0 if is_zero_if_lacking else None)
        if row.free and value in (limits.lower[parameter], limits.upper[parameter]):
            rows.append(f"{row} ({row.level.word})" if large.table.multilevel else str(row))
    return list(dict.fromkeys(rows))
