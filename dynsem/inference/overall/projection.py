"""What is left of the moments once the parameters have absorbed all that they can.

For uncorrelated moments m of variance 1 with the slopes D, Browne's statistic is m' P m, for the projection
P = I - D (D'D)^+ D'. It is a chi-square on trace P degrees of freedom, whichever consistent estimates m was taken at.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynsem.inference.overall.moments import Group
from dynsem.inference.overall.spans import Span, widened
from dynsem.model.levels import WITHIN, Level


class Part(NamedTuple):
    """One group's rows of a projection."""

    counted: np.ndarray  # (M,): 1 or 0
    own: np.ndarray  # (M, a)
    own_signs: np.ndarray  # (a,)
    shared: np.ndarray  # (M, b)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """For vectors (..., M), by the group's own block alone."""
        return vectors * self.counted + (vectors @ self.own * self.own_signs) @ self.own.T


class Projection(NamedTuple):
    """P = diag(counted) + own diag(own_signs) own' + shared diag(shared_signs) shared'.

    Only the last term joins groups, so the work is linear in their number.
    """

    parts: list[Part]
    shared_signs: np.ndarray

    @property
    def df(self) -> int:
        return round(sum(part.counted.sum() + part.own_signs.sum() for part in self.parts) + self.shared_signs.sum())

    def times(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Both are by group."""
        pairs = list(zip(self.parts, values, strict=True))
        along_shared = self.shared_signs * sum(of_group @ part.shared for part, of_group in pairs)
        return [part.times(of_group) + part.shared @ along_shared for part, of_group in pairs]

    def less(self, inner: Projection) -> Projection:
        """Onto the rest, for a projection onto a part of this one's range."""
        parts = [
            Part(
                a.counted - b.counted,
                np.hstack([a.own, b.own]),
                np.append(a.own_signs, -b.own_signs),
                np.hstack([a.shared, b.shared]),
            )
            for a, b in zip(self.parts, inner.parts, strict=True)
        ]
        return Projection(parts, np.append(self.shared_signs, -inner.shared_signs))


def _left_of_shared(own: Sequence[np.ndarray], shared: Sequence[np.ndarray]) -> np.ndarray:
    """The shared slopes of all groups, less what each group's own basis spans."""
    return np.vstack([slopes - basis @ (basis.T @ slopes) for basis, slopes in zip(own, shared, strict=True)])


class _Used(NamedTuple):
    """The moments of one group that a test uses: some as they are, plus and minus some combinations."""

    counted: np.ndarray  # (M,): 1 or 0
    borrowed: np.ndarray  # (M, a): orthonormal, and 0 on the counted ones
    lent: np.ndarray  # (M, b): orthonormal, and within the span of those two

    def of(self, slopes: np.ndarray) -> np.ndarray:
        used = slopes * self.counted[:, None] + self.borrowed @ (self.borrowed.T @ slopes)
        return used - self.lent @ (self.lent.T @ slopes)


def _used(group: Group, level: Level) -> _Used:
    """By the test of the level together with those below it."""
    counted = np.concatenate([np.full(len(moments.values), float(moments.level <= level)) for moments in group.levels])
    if level == WITHIN and group.exchange:
        return _Used(counted, *group.exchange)
    none = np.zeros((len(counted), 0))
    return _Used(counted, none, none)


def _projection(used: Sequence[_Used], own: Sequence[np.ndarray], joint: np.ndarray) -> Projection:
    by_group = np.split(joint, np.cumsum([len(basis) for basis in own])[:-1])
    parts = []
    for (counted, borrowed, lent), basis, rows in zip(used, own, by_group, strict=True):
        signs = np.repeat([1.0, -1.0], [borrowed.shape[1], lent.shape[1] + basis.shape[1]])
        parts.append(Part(counted, np.hstack([borrowed, lent, basis]), signs, rows))
    return Projection(parts, -np.ones(joint.shape[1]))


def residual_projections(groups: Sequence[Group]) -> dict[Level, Projection]:
    """For each level, from the lowest: of its moments together with those of the levels below."""
    n = sum(group.levels[0].n for group in groups)
    spans: list[Span | None] = [None] * len(groups)
    joint = None

    projections = {}
    for level in sorted({moments.level for group in groups for moments in group.levels}):
        used = [_used(group, level) for group in groups]
        bases, shared = [], []
        for k, group in enumerate(groups):
            own = used[k].of(group.own)
            spans[k] = span = widened(spans[k], own, np.linalg.norm(own, axis=0), group.levels[0].n)
            bases.append(span.basis)
            shared.append(used[k].of(group.shared))

        joint = widened(joint, _left_of_shared(bases, shared), np.linalg.norm(np.vstack(shared), axis=0), n)
        projections[level] = _projection(used, bases, joint.basis)
    return projections
