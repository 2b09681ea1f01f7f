"""The regressors with which each column's errors are compared: the model's own, and their earlier values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynsem.estimate.filtering.family import FamilyLikelihood
from dynsem.inference.implied.process import product_name
from dynsem.inference.overall.moments import Label
from dynsem.inference.overall.whitening import Whitening
from dynsem.model.table import Var

_COLLINEAR = 1e-8
"""Of a singular value of regressors that have length 1."""
_NEW = 0.05
"""An earlier value is tested if the model's regressors leave this share of its variance. That of a trend, a season or
a constant is the present one over again."""

Product = tuple[Var, ...]


class Design(NamedTuple):
    """The regressors of one column in one group."""

    column: int
    basis: np.ndarray  # (occasions, r): orthonormal, and 0 where the column has no error
    mixture: np.ndarray  # (labels, r)
    labels: list[Label]

    def moments(self, errors: np.ndarray) -> np.ndarray:
        """(..., r), from the group's errors (..., occasions, p)."""
        return errors[..., self.column] @ self.basis

    def terms(self, errors: np.ndarray, first: np.ndarray) -> np.ndarray:
        """(clusters, r): what each adds to the moments, for clusters that begin at the occasions `first`."""
        return np.add.reduceat(errors[:, self.column, None] * self.basis, first)


def _products(family: FamilyLikelihood) -> list[Product]:
    return list(dict.fromkeys(each.regressors for each in family.within.inputs if each.past is None))


def own_regressors(family: FamilyLikelihood) -> dict[Product, np.ndarray]:
    """The values of each product that the model has; the first is the empty one."""
    return {product: np.nan_to_num(family.layout.regressors.product(product)) for product in _products(family)}


def regressors_of_days(family: FamilyLikelihood) -> dict[Product, np.ndarray]:
    """The same for any day level, with a value for each day."""
    days = family.layout.days
    if days is None:
        return {}
    products = (each.regressors for each in days.compiled.within.inputs if each.past is None)
    return {product: np.nan_to_num(days.regressors.product(product)) for product in products}


def earlier_regressors(family: FamilyLikelihood, lags: int) -> dict[Var, np.ndarray]:
    """Each regressor at the lags that the model lacks, from its shortest on; NaN where the series has no such value.

    Shorter lags are left out, since an outcome may well move a regressor's later values.
    """
    regressors = family.layout.regressors
    in_model = [product[0] for product in _products(family) if len(product) == 1]

    earlier = {}
    for var in in_model:
        values = regressors.panel.columns[var.name][regressors.occasions]
        for lag in range(var.lag + 1, lags + 1):
            if var.at(lag) not in in_model:
                earlier[var.at(lag)] = np.where(regressors.age >= lag, values[regressors.back(lag)], np.nan)
    return earlier


def own_to_subjects(family: FamilyLikelihood) -> set[tuple[str, Product]]:
    """The columns and products whose coefficient is a subject's effect, and so is tested at the between level."""
    within = family.within
    means = {(name, ()) for name in within.linear_effects}
    return means | {(row.target.name, row.regressors) for row in within.rows if row.random in within.linear_effects}


def is_shared(values: np.ndarray, time: np.ndarray) -> bool:
    """Whether values that have the same time are the same."""
    _, first, which = np.unique(time, return_index=True, return_inverse=True)
    return bool((values == values[first][which]).all())


def is_own_to_times(whitening: Whitening, name: str, values: np.ndarray, occasions: np.ndarray) -> bool:
    """Whether a column's shared parts can stand in for a regressor with these values on these occasions.

    It is then tested at the time level.
    """
    if whitening.time is None or name not in whitening.family.within.time_effects:
        return False
    return is_shared(values, whitening.time[occasions])


def new_part(values: np.ndarray, x: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The residuals from a regression on x (occasions, r) where values are known, and 0 elsewhere; None if slight."""
    if not known.any() or np.ptp(values[known]) == 0:
        return None

    centred = values[known] - values[known].mean()
    residuals = np.zeros(len(values))
    residuals[known] = centred - x[known] @ np.linalg.lstsq(x[known], centred, rcond=_COLLINEAR)[0]
    return residuals if residuals @ residuals > _NEW * centred @ centred else None


def design_of(column: int, tested: dict[Label, np.ndarray], n_occasions: int) -> Design:
    """From the weights (occasions,) of each moment, of length 1 at most."""
    columns = np.reshape(list(tested.values()), (len(tested), n_occasions)).T
    basis, sizes, right = np.linalg.svd(columns, full_matrices=False)
    distinct = sizes > _COLLINEAR
    return Design(column, basis[:, distinct], (right.T * sizes)[:, distinct], list(tested))


class Designs:
    """Of one family."""

    def __init__(self, whitening: Whitening) -> None:
        family = whitening.family
        self._whitening = whitening
        self._names = family.within.observed
        self._own = own_regressors(family)
        self._earlier = earlier_regressors(family, whitening.lags)
        self._left_out = own_to_subjects(family)

    def _standardised(self, these: slice, kept: np.ndarray) -> dict[Product, np.ndarray]:
        """The constant and the products that vary, centred, each of length 1."""
        columns = {}
        for product, values in self._own.items():
            values = values[these]
            if kept.any() and (not product or np.ptp(values[kept]) > 0):
                centred = kept * (values - values[kept].mean() if product else values)
                columns[product] = centred / np.linalg.norm(centred)
        return columns

    def of(self, column: int, these: slice, kept: np.ndarray) -> Design:
        """For a group's occasions, of which the `kept` have an error in this column."""
        name = self._names[column]
        own = self._standardised(these, kept)

        def is_of_times(values: np.ndarray, known: np.ndarray) -> bool:
            return is_own_to_times(self._whitening, name, values[known], these.start + np.flatnonzero(known))

        tested = {}
        for product, values in own.items():
            if (name, product) not in self._left_out and not is_of_times(values, kept):
                tested[Label(name, "~" if product else "~1", product_name(product), 0, int(kept.sum()))] = values

        x = np.reshape(list(own.values()), (len(own), len(kept))).T
        for var, values in self._earlier.items():
            known = kept & ~np.isnan(values[these])
            new = new_part(values[these], x, known)
            if new is not None and not is_of_times(values[these], known):
                tested[Label(name, "~", var.name, var.lag, int(known.sum()))] = new / np.linalg.norm(new)
        return design_of(column, tested, len(kept))
