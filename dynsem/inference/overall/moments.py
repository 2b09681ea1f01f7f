"""What each group, and each of its levels, brings to the test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dynsem.model.levels import Level


class Label(NamedTuple):
    """One moment, named as the row that would account for it."""

    lhs: str
    op: str
    rhs: str
    lag: int
    n: int
    """The pairs of values, or the subjects, that it rests on."""

    @property
    def is_in_baseline(self) -> bool:
        """Whether it is a mean or a variance."""
        return self.op == "~1" or (self.lhs == self.rhs and not self.lag)


class Distribution(NamedTuple):
    """A normal one, for each subject."""

    mean: np.ndarray  # (subjects, r)
    cov: np.ndarray  # (subjects, r, r)


class Baseline(NamedTuple):
    """The model of free means and variances, and nothing else."""

    deviance: float
    """Its -2 log L, less the fitted model's."""
    n_params: int


class InLower(NamedTuple):
    """Covariances of one level that show in the moments of the level below it."""

    labels: list[Label]
    slopes: np.ndarray  # (that level's moments, labels)


class Moments(NamedTuple):
    """M sums that are uncorrelated under the model, with mean 0 and variance 1."""

    group: int
    level: Level
    values: np.ndarray  # (M,)
    labels: list[Label]
    mixture: np.ndarray
    """(a, b): the first a labels name these combinations of the first b values. Each later one names one value."""
    baseline: Baseline
    n: int
    """Answered occasions, or subjects."""
    n_values: int
    """The errors, or the estimates of subjects' effects, of which the moments are made."""
    in_lower: InLower | None = None
    srmr: float = math.nan
    """Of a level whose covariances are not among `residual_correlations`."""


class Terms(NamedTuple):
    """What each of some independent clusters adds to a group's moments."""

    values: np.ndarray  # (clusters, M)
    sizes: np.ndarray  # (clusters,): their answered occasions, or 1 for a subject at the between level


class Exchange(NamedTuple):
    """Orthonormal combinations of a group's moments; see `exchange.py`."""

    borrowed: np.ndarray  # (M, a)
    lent: np.ndarray  # (M, b)


class Group(NamedTuple):
    """The within level's moments, and then those of any higher levels: M in all."""

    levels: list[Moments]
    own: np.ndarray  # (M, directions that move this group alone): the slopes, for a natural unit
    shared: np.ndarray  # (M, directions that move several)
    terms: list[Terms]
    """For each level, if the test is to be robust."""
    by_subject: bool
    """Whether the lower levels' terms are of subjects, as the between level's always are."""
    exchange: Exchange | None = None
    """If there is a day level."""

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([level.values for level in self.levels])


def along_diagonal(*blocks: np.ndarray) -> np.ndarray:
    """As scipy's block_diag, whose import would cost a summary more than its test does."""
    whole = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return whole
