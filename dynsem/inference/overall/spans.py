"""What slopes span, given that they are differences and so a little off."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NO_SLOPE = 1e-6
"""For a natural unit and an occasion. The rounding in a difference is about a thousandth of this."""
_DEPENDENT = 1e-4
"""Of a singular value of slopes that have length 1. The differences err by about a hundredth of this."""


class Span(NamedTuple):
    """Of the slopes in k directions."""

    basis: np.ndarray  # (M, r): orthonormal
    effective: np.ndarray  # (k, r): combinations of the directions that span it
    idle: np.ndarray  # (k, k - r): those that move nothing more


def span_of(slopes: np.ndarray, lengths: np.ndarray, n: int) -> Span:
    """The slopes (M, k), over n occasions, had these `lengths` before anything was taken out of them."""
    moving = lengths > _NO_SLOPE * np.sqrt(n)
    scaled = slopes[:, moving] / lengths[moving]
    vectors, sizes, right = np.linalg.svd(scaled, full_matrices=len(scaled) < moving.sum())
    rank = np.count_nonzero(sizes > _DEPENDENT)

    directions = np.eye(len(lengths))
    combinations = directions[:, moving] / lengths[moving] @ right.T
    return Span(vectors[:, :rank], combinations[:, :rank], np.hstack([combinations[:, rank:], directions[:, ~moving]]))


def basis_of(slopes: np.ndarray, n: int) -> np.ndarray:
    """(M, r): an orthonormal one, for slopes from which nothing was taken out."""
    return span_of(slopes, np.linalg.norm(slopes, axis=0), n).basis


def widened(inner: Span | None, slopes: np.ndarray, lengths: np.ndarray, n: int) -> Span:
    """The span of the slopes with one more level's moments, given that of any lower levels'.

    A direction that counted there counts here, however weak. Else its degree of freedom would pass to the higher level.
    """
    if inner is None:
        return span_of(slopes, lengths, n)

    idle = inner.idle / np.linalg.norm(inner.idle, axis=0)
    further = span_of(slopes @ idle, np.sqrt(lengths**2 @ idle**2), n)
    basis = np.linalg.qr(np.hstack([further.basis, slopes @ inner.effective]))[0]
    return Span(basis, np.hstack([idle @ further.effective, inner.effective]), idle @ further.idle)
