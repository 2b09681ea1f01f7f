"""The day level's moments: the products of the days' errors with those of earlier days.

A day's error in a column is a weighted sum of its occasions' errors z, scaled to the variance 1:

    u = sum of h z / sqrt(sum of h^2),

where h is how far a shift of the whole day would move each z. The weights do not depend on the answers, so the u are
independent N(0, 1) too. The within level has products of z from one day only, and so these are uncorrelated with its
moments. That holds as well for whatever involves a column with one value a day, which the within level leaves out.

Two other columns' product on one day is no moment here, since the within level's products already hold it. They lend it
to this level; see `exchange.py`.
"""

from __future__ import annotations

import itertools

import numpy as np

from dynsem.inference.implied.process import product_name
from dynsem.inference.overall.baseline import with_day_parts
from dynsem.inference.overall.moments import Baseline, InLower, Label, Moments, Terms, along_diagonal
from dynsem.inference.overall.products import Products
from dynsem.inference.overall.regressors import Design, design_of, is_own_to_times, own_to_subjects, regressors_of_days
from dynsem.inference.overall.whitening import Whitening, continues
from dynsem.inference.overall.within import WithinMoments
from dynsem.model.levels import DAY


class DayMoments:
    """Of one family. A group's moments are those of the regressors, column by column, and then the products."""

    def __init__(self, whitening: Whitening, within: WithinMoments) -> None:
        family = whitening.family
        layout = family.layout
        self._whitening = whitening
        self._within = within
        self._names = family.within.observed
        self.groups = within.groups
        """The occasions of each."""

        self._once_a_day = np.isin(self._names, family.within.once_a_day)
        kept_once = ~np.isnan(layout.data.y) & ~whitening.spent[:, None] & self._once_a_day
        self._first = np.flatnonzero(layout.begins_day)
        self._day = np.cumsum(layout.begins_day) - 1
        self._subject = layout.subject[self._first]
        same_subject = continues(np.diff(self._subject, prepend=-1) > 0, whitening.lags)
        edges = np.searchsorted(layout.group_place[self._subject], np.arange(len(family.groups) + 1))
        self._days = list(itertools.starmap(slice, itertools.pairwise(edges)))

        weights = np.where(kept_once, 1.0, within.response_to_a_day())
        lengths = np.sqrt(np.add.reduceat(weights**2, self._first))
        self._seen = lengths > 0
        self._weights = weights / np.where(self._seen, lengths, 1.0)[self._day]
        self.rotation = np.where(self._once_a_day[:, None], np.eye(len(self._names)), within.rotation)
        self._z = self._errors(whitening.z)

        u = self._of_days(self._z)
        at_lag_0 = self._once_a_day | self._once_a_day[:, None]
        self.products = [Products(u[these], self._seen[these], same_subject[these], at_lag_0) for these in self._days]

        self._regressors = regressors_of_days(family)
        self.designs = [
            [self._design(place, column) for column in range(len(self._names))] for place in range(len(self._days))
        ]

    def _design(self, place: int, column: int) -> Design:
        """The day level's regressors, as weights on the occasions' errors, less what the within level's weights
        span."""
        name = self._names[column]
        occasions = self.groups[place]
        weights = self._weights[occasions, column]
        seen = self._seen[self._days[place], column]
        taken = self._within.designs[place][column].basis
        has_own_mean = self._once_a_day[column] and (name, ()) not in own_to_subjects(self._whitening.family)

        if not seen.any():
            return design_of(column, {}, len(weights))

        tested = {}
        for product, of_days in self._regressors.items():
            observed = of_days[self._days[place]][seen]
            is_tested = np.ptp(observed) > 0 if product else has_own_mean
            answered = occasions.start + np.flatnonzero(weights)
            if is_tested and not is_own_to_times(self._whitening, name, of_days[self._day[answered]], answered):
                centre = observed.mean() if product else 0.0
                values = weights * (of_days[self._day[occasions]] - centre)
                values /= np.linalg.norm(values)
                label = Label(name, "~" if product else "~1", product_name(product), 0, int(seen.sum()))
                tested[label] = values - taken @ (taken.T @ values)
        return design_of(column, tested, len(weights))

    def _errors(self, z: np.ndarray) -> np.ndarray:
        """(..., n, p): each as near as can be to its own column's error."""
        return (self.rotation @ z[..., None])[..., 0]

    def _of_days(self, errors: np.ndarray) -> np.ndarray:
        """u (..., days, p), from what `_errors` gives."""
        return np.add.reduceat(errors * self._weights, self._first, axis=-2)

    def multiplied(self, z: np.ndarray, place: int) -> np.ndarray:
        """(k, days, p): what a group's products are made of, from z (k, n, p)."""
        return self._of_days(self._errors(z))[:, self._days[place]]

    def moments(self, place: int) -> Moments:
        these, designs, products = self._days[place], self.designs[place], self.products[place]
        z = self._z[self.groups[place]]
        values = np.hstack([*(design.moments(z) for design in designs), products.values()])
        labels = [label for design in designs for label in design.labels] + products.labels(self._names)

        # The baseline's deviance needs a fit of all groups; see `day_baseline.py`. It lacks the lent covariances too.
        in_lower = self._in_lower(place)
        n_own = sum(label.is_in_baseline for label in labels)
        baseline = Baseline(0.0, n_own - sum(label.lhs != label.rhs for label in in_lower.labels))

        mixture = along_diagonal(*(design.mixture for design in designs))
        seen = self._seen[these]
        group = int(self._whitening.family.groups[place])
        n_days = int(seen.any(axis=1).sum())
        return Moments(group, DAY, values, labels, mixture, baseline, n_days, int(seen.sum()), in_lower)

    def _in_lower(self, place: int) -> InLower:
        seen = self._seen[self._days[place]]
        counts = seen.T.astype(int) @ seen
        columns = np.flatnonzero(np.isin(self._names, with_day_parts(self._whitening.family))).tolist()
        pairs = [pair for pair in itertools.combinations_with_replacement(columns, 2) if counts[pair]]

        labels = [Label(self._names[i], "~~", self._names[j], 0, int(counts[i, j])) for i, j in pairs]
        return InLower(labels, self._within.slopes_in_days(place, pairs))

    def changes(self, lost_z: np.ndarray) -> list[np.ndarray]:
        """For each group (d, M): the moments' expectations, had the data come from slightly other parameters.

        `lost_z` (d, n, p) holds what the data's errors lose under those. A band that reached back over days would be
        too wide, so these slopes are observed ones.
        """
        d_z = self._errors(lost_z)
        d_u = self._of_days(d_z)

        by_group = []
        for place, these in enumerate(self._days):
            products, occasions = self.products[place], self.groups[place]
            with_regressors = [design.moments(d_z[:, occasions]) for design in self.designs[place]]
            by_group.append(np.hstack([*with_regressors, products.observed_changes(d_u[:, these])]))
        return by_group

    def terms(self, place: int, by_subject: bool) -> Terms:
        """By subject or by day."""
        these, occasions = self._days[place], self.groups[place]
        subject = self._subject[these]
        first_days = np.flatnonzero(np.diff(subject, prepend=-1)) if by_subject else np.arange(len(subject))
        first_occasions = self._first[these][first_days] - occasions.start

        terms = [design.terms(self._z[occasions], first_occasions) for design in self.designs[place]]
        terms.append(self.products[place].terms(first_days))
        is_answered = self._seen[these].any(axis=1)
        return Terms(np.hstack(terms), np.add.reduceat(1.0 * is_answered, first_days))
