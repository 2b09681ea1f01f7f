"""The sums of products of independent N(0, 1) errors at lags 0 to L, as moments of mean 0 and variance 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dynsem.inference.overall.moments import Label
from dynsem.model.numerics.autodiff import flip


class Products:
    """Of one group's errors e, with a row for each occasion or each day. For a lag h and the columns i and j,

        moment = (sum over t of e[t, i] e[t - h, j] - its mean) / its SD.

    Over n pairs, a square has the mean n and the variance 2 n. Any other product has the mean 0 and the variance n.
    """

    def __init__(self, errors: np.ndarray, seen: np.ndarray, continues: np.ndarray, at_lag_0: np.ndarray) -> None:
        """Count the pairs.

        Args:
            errors: (n, p), and 0 where they are not `seen`.
            seen: bool (n, p).
            continues: bool (n, L + 1), whether the row so much later makes a pair with this one.
            at_lag_0: bool (p, p), the columns whose products in one row are moments.
        """
        self._errors = errors
        self._seen = seen
        self._continues = continues
        self._lags = range(continues.shape[1])

        counts = self._sums(1.0 * seen, 1.0 * seen)
        is_moment = counts > 0
        is_moment[0] &= np.triu(at_lag_0)
        self._lag, self._i, self._j = np.nonzero(is_moment)

        self._counts = counts[is_moment]
        self._is_square = (self._lag == 0) & (self._i == self._j)
        self._sds = np.sqrt(self._counts * np.where(self._is_square, 2, 1))

    def __len__(self) -> int:
        return len(self._sds)

    def _earlier(self, series: np.ndarray, lag: int) -> np.ndarray:
        """(..., n, p): for each row, the value `lag` rows before, or 0 if the two make no pair."""
        return np.roll(series * self._continues[:, lag, None], lag, axis=-2)

    def _sums(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """(..., L + 1, p, p): the sums of later[t] earlier[t - lag]'."""
        return np.stack([flip(later) @ self._earlier(earlier, lag) for lag in self._lags], axis=-3)

    def changes(self, through_later: np.ndarray) -> np.ndarray:
        """(d, M), from the changes of the sums (d, L + 1, p, p) through their later factor alone.

        At lag 0 both factors are the later one.
        """
        sums = through_later.copy()
        sums[:, 0] += flip(through_later[:, 0])
        return sums[:, self._lag, self._i, self._j] / self._sds

    def observed_changes(self, d_errors: np.ndarray) -> np.ndarray:
        """(d, M), from changes in the errors (d, n, p).

        Two terms of a lagged product have the mean 0, and are left out: that of a change in the earlier error, and that
        of a change which only mixes the later row's errors. The second is made of the moments themselves, so it would
        let the parameters absorb more than their share.
        """
        sums, own = self._sums(d_errors, self._errors), self._sums(self._errors, self._errors)
        mixing = sums[:, 0] @ np.linalg.pinv(own[0], hermitian=True)
        sums[:, 1:] -= mixing[:, None] @ own[1:]
        return self.changes(sums)

    def slope_in(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(M,): in the covariance of two shifts, which move the errors by these (n, p)."""
        sums = self._sums(first, second) + self._sums(second, first)
        return sums[self._lag, self._i, self._j] / self._sds

    def values(self) -> np.ndarray:
        """(M,)."""
        sums = self._sums(self._errors, self._errors)[self._lag, self._i, self._j]
        return (sums - self._counts * self._is_square) / self._sds

    def deflated(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the moments' means lose, and their variances, if the errors' covariance is I less the sum of q q'.

        For a sum e'A e, and the vectors q of the `first` set and r of the `second`, both (k, n, p), those are

            sum of q'A q,    and    2 tr(A A) - 4 sum of |A q|^2 + 2 sum of (q'A r)^2.
        """
        k, n, p = first.shape
        seen, squares = 1.0 * self._seen, np.sum(first**2, axis=0)
        images = self._sums(seen, squares) + self._sums(squares, seen)

        q, r = (each.swapaxes(0, 1).reshape(n, k * p) for each in (first, second))
        forms = np.empty(images.shape)
        for lag in self._lags:
            # A column's product with its own past moves each error from both sides.
            twice_earlier = self._earlier(self._earlier(q, lag) * np.tile(seen, k), lag)
            images[lag] += 2 * np.diag(np.sum(q * twice_earlier, axis=0).reshape(k, p).sum(axis=0))

            q_later = (q.T @ self._earlier(r, lag)).reshape(k, p, k, p)
            r_later = (r.T @ self._earlier(q, lag)).reshape(k, p, k, p)
            forms[lag] = np.sum((q_later + r_later.transpose(2, 1, 0, 3)) ** 2, axis=(0, 2))

        cells = self._lag, self._i, self._j
        lost_mean = self._sums(first, first).sum(axis=0)[cells] / self._sds
        return lost_mean, 1 - (images - forms / 2)[cells] / self._sds**2

    def labels(self, names: Sequence[str]) -> list[Label]:
        cells = zip(self._i.tolist(), self._j.tolist(), self._lag, self._counts, strict=True)
        return [Label(names[i], "~~", names[j], int(lag), int(count)) for i, j, lag, count in cells]

    def terms(self, first: np.ndarray) -> np.ndarray:
        """(clusters, M): what each adds to the moments, for clusters that begin at the rows `first`."""
        by_lag = []
        for lag in self._lags:
            at = self._lag == lag
            i, j = self._i[at], self._j[at]
            products = self._errors[:, i] * self._earlier(self._errors, lag)[:, j]
            means = self._seen[:, i] * self._is_square[at]
            by_lag.append(np.add.reduceat(products - means, first))
        return np.hstack(by_lag) / self._sds
