"""The test without normality: the statistic is scaled and shifted to the mean and variance of a chi-square.

The moments are sums of uncorrelated terms g, one for each cluster. So m' P m is the sum of g' P h over all pairs of
clusters, and has

    the mean      E sum of g' P g,
    the variance  2 E sum of (g' P h)^2 over distinct g and h.

That variance leaves out the spread of the first sum, which is subtracted as it was observed. Nothing is inverted, so
there may be more moments than clusters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynsem.inference.overall.moments import Group, Terms, along_diagonal
from dynsem.inference.overall.projection import Projection


class Scaling(NamedTuple):
    mean: float
    variance: float

    def spread(self, df: int) -> float:
        """The statistic's SD, over that of a chi-square."""
        return math.sqrt(self.variance / (2 * df)) if df and self.variance > 0 else math.nan

    def applied(self, chisq: float, df: int) -> float:
        return float(np.maximum(0.0, df + (chisq - self.mean) / self.spread(df))) if df else 0.0


def _centred(terms: Terms) -> np.ndarray:
    """Less their share of the sum, lest misfit pass for variance; and enlarged by what that takes from them."""
    shares = terms.sizes / max(1.0, terms.sizes.sum())
    centred = terms.values - np.outer(shares, terms.values.sum(axis=0))
    return centred / np.sqrt(np.where(shares < 1, 1 - shares, 1.0))[:, None]


def cluster_terms(group: Group) -> np.ndarray:
    """(clusters, M)."""
    levels = [_centred(terms) for terms in group.terms]
    return np.hstack(levels) if group.by_subject else along_diagonal(*levels)


def scaling(groups: Sequence[Group], projection: Projection) -> Scaling:
    """With G the terms, P = A + U S U' for the groups' own blocks A, and the products G P G' = G A G' + V S V'."""
    signs = projection.shared_signs
    mean = all_pairs = same_pairs = 0.0
    VV = np.zeros((len(signs), len(signs)))
    for group, part in zip(groups, projection.parts, strict=True):
        G = cluster_terms(group)
        GA, V = part.times(G), G @ part.shared
        own_products = np.sum(GA * G, axis=1) + V**2 @ signs
        mean += own_products.sum()
        same_pairs += np.sum(own_products**2)

        square = GA @ G.T if len(G) < G.shape[1] else GA.T @ G
        all_pairs += np.sum(square * square.T) + 2 * np.sum((GA.T @ V) * (G.T @ V) * signs)
        VV += V.T @ V

    all_pairs += signs @ VV**2 @ signs
    return Scaling(float(mean), float(2 * (all_pairs - same_pairs)))
