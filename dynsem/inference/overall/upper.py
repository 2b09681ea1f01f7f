"""What the between and the time level have in common: their moments are the scores of a saturated model.

A *unit* is a subject or a shared occasion. It has r variables: its effects, and then its outcomes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynsem.inference.overall.moments import Label
from dynsem.model.numerics.autodiff import flip
from dynsem.model.table import Var

_NO_INFORMATION = 1e-11
"""Of an eigenvalue of the scores' correlations."""


class Whitener(NamedTuple):
    """From k correlated scores to M uncorrelated moments of variance 1."""

    weights: np.ndarray  # (k, M)
    informed: np.ndarray  # bool (k,): the scores that vary
    mixture: np.ndarray  # (informed, M): each of those, standardised, in the moments


def whitener_of(cov: np.ndarray, gross: np.ndarray | None = None, least: float = _NO_INFORMATION) -> Whitener:
    """Combinations are left out that have less than the share `least` of the scores' `gross` variances (k,)."""
    gross = cov.diagonal() if gross is None else gross
    sds = np.sqrt(np.where(gross > 0, gross, 1.0))
    shares = cov / sds / sds[:, None]
    sizes, vectors = np.linalg.eigh(shares)
    roots, vectors = np.sqrt(sizes[sizes > least]), vectors[:, sizes > least]

    informed = shares.diagonal() > least
    mixture = (vectors * roots)[informed] / np.sqrt(shares.diagonal()[informed, None])
    return Whitener(vectors / roots / sds[:, None], informed, mixture)


def precisions(cov: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(units, r, r): the inverse among what is seen, and 0 elsewhere."""
    both = seen[:, None] & seen[..., None]
    return np.linalg.inv(np.where(both, cov, np.eye(seen.shape[1]))) * both


def centred_regressors(x: np.ndarray) -> np.ndarray:
    """(units, J), of which the first is the constant. Another that does not vary becomes 0."""
    x = np.nan_to_num(x)
    x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) * (np.ptp(x[:, 1:], axis=0) > 0)
    return x


def labels_of_means(names: Sequence[str], regressors: Sequence[Var], seen: np.ndarray) -> list[Label]:
    """Variable by variable. The constant has no name."""
    return [
        Label(name, "~" if var.name else "~1", var.name, var.lag, int(count))
        for name, count in zip(names, seen.sum(axis=0), strict=True)
        for var in regressors
    ]


def scoring_step(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """One step of Fisher scoring. It leaves alone what the data cannot tell."""
    sds = np.sqrt(information.diagonal().clip(0))
    sds = np.where(sds > 0, sds, 1.0)
    return np.linalg.lstsq(information / sds / sds[:, None], score / sds, rcond=_NO_INFORMATION)[0] / sds


def upper_srmr(implied: np.ndarray, excess: np.ndarray) -> float:
    """Of the correlations, given the regressors. A variance that is not positive on both sides has none.

    Args:
        implied: (r, r), the model's covariances. It has none between units.
        excess: (lags + 1, r, r), what the saturated model adds, in one unit and between units so far apart.
    """
    both = np.array([implied, implied + excess[0]])
    variances = np.diagonal(both, 0, 1, 2)
    varies = np.flatnonzero((variances > 0).all(axis=0))
    if not len(varies):
        return np.nan

    sds = np.sqrt(variances[:, varies, None])
    fitted, observed = (both[:, varies[:, None], varies] / sds / flip(sds)).clip(-1, 1)
    lagged = (excess[1:, varies[:, None], varies] / sds[1] / sds[1].T).clip(-1, 1)
    residuals = np.append((observed - fitted)[np.triu_indices(len(varies))], lagged)
    return float(np.sqrt(np.mean(residuals**2)))
