"""Which moments carry the misfit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dynsem.estimate.solution import Solution
from dynsem.inference.estimates.tidy import labelled
from dynsem.inference.overall.moments import Group, Label, Moments
from dynsem.inference.overall.projection import Projection
from dynsem.inference.overall.scaling import cluster_terms
from dynsem.model.levels import DAY, Level

_ABSORBED = 1e-4
"""A moment with less than this share of its variance left is one that the parameters fit exactly."""
_ABSORBED_OF_DAYS = 0.02
"""The same at the day level, whose slopes are rough enough to leave a trace of every moment."""


class Misfit(NamedTuple):
    group: int
    level: Level
    label: Label
    z: float
    """Its square is what the chi-square would lose if this moment alone were left free."""


class _Named:
    """The combinations of a group's moments that one level's labels name."""

    def __init__(self, group: Group, moments: Moments) -> None:
        first = sum(len(inner.values) for inner in group.levels if inner.level < moments.level)
        self._these = slice(first, first + len(moments.values))
        self._mixture = moments.mixture

        self.labels = moments.labels
        self._lent = np.zeros((0, len(group.values)))
        if moments.in_lower and group.exchange:
            labels, slopes = moments.in_lower
            lent = group.exchange.lent
            self.labels = self.labels + labels
            self._lent = (
                (slopes / np.linalg.norm(slopes, axis=0).clip(np.finfo(float).tiny)).T @ lent[: len(slopes)] @ lent.T
            )
        self.is_own = np.arange(len(self.labels)) < len(moments.labels)
        """False for those that the within level has lent."""

    def of(self, rows: np.ndarray) -> np.ndarray:
        """(labels, ...), from (M, ...)."""
        mixed, single = np.split(rows[self._these], [self._mixture.shape[1]])
        return np.concatenate([self._mixture @ mixed, single, self._lent @ rows])


def misfits(groups: Sequence[Group], projections: Mapping[Level, Projection]) -> tuple[Misfit, ...]:
    """Each moment's residual over its SD, the largest first. With robust terms, the SD is theirs if that is larger."""
    found = []
    for level, projection in projections.items():
        residuals = projection.times([group.values for group in groups])
        for group, part, residual in zip(groups, projection.parts, residuals, strict=True):
            moments = next((each for each in group.levels if each.level == level), None)
            if moments is None:
                continue

            named = _Named(group, moments)
            variances = named.is_own + named.of(part.own) ** 2 @ part.own_signs
            variances += named.of(part.shared) ** 2 @ projection.shared_signs
            testable = variances > (_ABSORBED_OF_DAYS if level == DAY else _ABSORBED)
            if group.terms:
                terms = named.of(part.times(cluster_terms(group)).T)
                variances = np.maximum(variances, np.sum(terms**2, axis=1))

            z = named.of(residual) / np.sqrt(np.where(testable, variances, 1.0))
            found += [Misfit(moments.group, level, named.labels[k], float(z[k])) for k in np.flatnonzero(testable)]
    return tuple(sorted(found, key=lambda misfit: -abs(misfit.z)))


def misfit_table(solution: Solution, found: Sequence[Misfit]) -> pd.DataFrame:
    from scipy.special import ndtr

    records = [(misfit.group, misfit.level, *misfit.label, misfit.z, 2 * ndtr(-abs(misfit.z))) for misfit in found]
    table = labelled(solution, records, [*Label._fields, "z", "pvalue"])
    return table.sort_values("z", key=abs, ascending=False, kind="stable", ignore_index=True)
