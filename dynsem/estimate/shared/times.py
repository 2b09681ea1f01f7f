"""The integral over the effects of a time level.

Each series is filtered with the effects of its own occasions as unknowns, so a diary's days give small forms. These are
added up into one form for each group, in the effects of all its times. The cost is linear in subjects.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsem.errors import ModelError
from dynsem.estimate.filtering import forms
from dynsem.estimate.filtering.family import FamilyLikelihood, Filtered, PlugIn, Prior
from dynsem.estimate.filtering.forms import Normal
from dynsem.estimate.filtering.kernel import Request
from dynsem.estimate.filtering.time_level import TimeLevel
from dynsem.estimate.integrals.common import MAX_UNKNOWNS
from dynsem.estimate.shared.integral import SharedEvaluation, SharedIntegral
from dynsem.model.equations.unknowns import Shared, TimeEffect
from dynsem.model.numerics import algebra
from dynsem.model.numerics.autodiff import Array, flip, join, place, plain, sum_runs

_NOW, _EARLIER = range(2)
"""The places on the first axis of a reference (2, times, effects): see `TimeEffect.earlier`."""


class _Slots(NamedTuple):
    """What some of the unknowns of each series are, as arrays (series, unknowns). A short series leaves its last ones
    idle: their lines of its form are 0, so they may stand for anything."""

    places: slice
    time: np.ndarray
    effect: np.ndarray


class Sums(NamedTuple):
    """A group's series, summed: z' A z + 2 s' U z + s' J s, in its n effects s and each subject's z = (1, b)."""

    A: Array  # (subjects, w, w)
    U: Array  # (subjects, n, w)
    J: Array  # (n, n)


class MemberEvaluation(NamedTuple):
    filtered: Filtered
    prior: Prior
    forms: list[Array]
    """For each group that has subjects, in the effects of its times."""


@dataclass(frozen=True)
class TimeEvaluation(SharedEvaluation):
    members: Sequence[MemberEvaluation]


class MemberForms:
    """How the series' forms of one family are added up."""

    def __init__(self, wide: FamilyLikelihood, level: TimeLevel) -> None:
        self.level = level
        self._layout = wide.layout
        self.now = self._slots(earlier=False)
        self.earlier = self._slots(earlier=True)

        size = int(np.bincount(level.group_place).max()) * len(level.effects)
        if size > MAX_UNKNOWNS:
            raise ModelError(
                f"The time level has {size:,} effects over all its occasions; the limit is {MAX_UNKNOWNS:,}. Name "
                "fewer variables there. Or count the days from each subject's start, if that is what subjects share."
            )

    def _slots(self, earlier: bool) -> _Slots:
        layout = self._layout
        unknowns = layout.unknowns.times
        places = unknowns.earlier if earlier else unknowns.now
        series = np.repeat(np.arange(len(layout.series_first)), layout.series_length)

        time = np.tile(self.level.of_occasion[layout.series_first, None], places.stop - places.start)
        effect = np.zeros(time.shape, np.intp)
        occasions = unknowns.restarts if earlier else slice(None)
        for unknown in unknowns.listed:
            if unknown.earlier == earlier:
                slot = series[occasions], unknowns.of(unknown)[occasions] - places.start
                time[slot] = self.level.of_occasion[occasions]
                effect[slot] = self.level.effects.index(unknown.name)
        return _Slots(places, time, effect)

    def integrate(
        self, wide: FamilyLikelihood, plug_in: PlugIn, values: Array, reference: np.ndarray
    ) -> tuple[Array, MemberEvaluation]:
        """-2 log L, from the family's values (groups, slots)."""
        layout = wide.layout
        prior = self.level.prior(values)
        filtered = wide.filter_series(plug_in.values, 1, Request())
        S = self._with_earlier_slopes(filtered.forms, prior.effects.mean[..., 0] - reference[_EARLIER])

        deviance: Array = np.zeros(())
        for outcomes_form in (prior.outcomes_form, wide.prior(values).outcomes_form if wide.between else 0.0):
            if not isinstance(outcomes_form, float):
                deviance = deviance + outcomes_form.sum()

        by_group = []
        for group in np.unique(layout.group_place):
            subjects = _run_of(layout.group_place, group)
            times = _run_of(self.level.group_place, group)

            linear = Normal(plug_in.linear.mean[subjects], plug_in.linear.cov[subjects])
            by_group.append(_without_subjects(self.summed(S, group), linear))

            mean = (prior.effects.mean[times] - reference[_NOW, times, :, None]).reshape(-1, 1)
            cov = algebra.block_diagonal(prior.effects.cov[times])
            deviance = deviance + forms.integrate_over(by_group[-1], mean, cov)[0, 0]
        return deviance, MemberEvaluation(filtered, prior, by_group)

    def _with_earlier_slopes(self, S: Array, predicted: Array) -> Array:
        """The forms with those unknowns set to what is `predicted` (times, effects)."""
        count = self.earlier.time.shape[1]
        if not count:
            return S
        mean = predicted[self.earlier.time, self.earlier.effect][..., None] * np.eye(1, S.shape[-1] - count)
        return forms.integrate_over(S, mean, np.zeros((count, count)))

    def summed(self, S: Array, group_place: int) -> Sums:
        """From the forms of all series, without earlier slopes."""
        layout = self._layout
        subjects = _run_of(layout.group_place, group_place)
        series = _run_of(layout.group_place[layout.series_subject], group_place)
        times = _run_of(self.level.group_place, group_place)

        w = layout.subject_width
        n = (times.stop - times.start) * len(self.level.effects)
        among_all = (self.now.time[series] - times.start) * len(self.level.effects) + self.now.effect[series]
        subject = layout.series_subject[series] - subjects.start
        n_subjects = subjects.stop - subjects.start

        S = S[series]
        return Sums(
            A=sum_runs(S[:, :w, :w], np.searchsorted(subject, np.arange(n_subjects)), subject),
            U=place(S[:, w:, :w], (subject[:, None], among_all), (n_subjects, n, w)),
            J=place(S[:, w:, w:], (among_all[:, :, None], among_all[:, None]), (n, n)),
        )


def _without_subjects(sums: Sums, linear: Normal) -> Array:
    """A group's form in its effects s, with the subjects' own effects b integrated out.

    At s = 0 let b have the posterior N(M, W), and let c be what is left of z' A z. Split U into its first column U1 and
    the rest U2. The result is

        c + 2 s' (U1 + U2 M) + s' (J - U2 W U2') s,    summed over the subjects.
    """
    A, U, J = sums
    n_subjects, n, w = U.shape

    h = U[..., :1]
    if w > 1:
        M, W = forms.posterior(A, linear)
        U2 = U[..., 1:]
        h = h + U2 @ M
        stacked = n_subjects * (w - 1), n
        J = J - flip(flip(U2).reshape(*stacked)) @ (W @ flip(U2)).reshape(*stacked)

    c = forms.integrate_over(A, linear.mean, linear.cov).sum(0)
    h = h.sum(0)
    return join([join([c, flip(h)], -1), join([h, J], -1)], -2)


def _run_of(sorted_places: np.ndarray, wanted: int) -> slice:
    first, end = np.searchsorted(sorted_places, [wanted, wanted + 1])
    return slice(int(first), int(end))


class TimeIntegral(SharedIntegral):
    def __init__(self, members: Sequence[int], wide: Sequence[FamilyLikelihood], levels: Sequence[TimeLevel]) -> None:
        self.members = members
        self.wide = wide
        self.levels = levels
        self.forms = list(map(MemberForms, wide, levels))
        self.references = [np.zeros((2, len(level.times), len(level.effects))) for level in levels]

    @property
    def report(self) -> list[str]:
        return [line for level in self.levels for line in level.report]

    @property
    def has_stand_ins(self) -> bool:
        return any(level.has_stand_in.any() for level in self.levels)

    def evaluate(self, plug_ins: Sequence[PlugIn], values: Array, judge: bool) -> TimeEvaluation:
        deviance: Array = np.zeros(())
        evaluations = []
        for member, wide, plug_in, reference in zip(self.forms, self.wide, plug_ins, self.references, strict=True):
            of_member, evaluation = member.integrate(wide, plug_in, values[wide.rows], reference)
            deviance = deviance + of_member
            evaluations.append(evaluation)
        return TimeEvaluation(deviance, 0, [member.filtered for member in evaluations], evaluations)

    def known(self, member: int, unknown: Shared) -> np.ndarray:
        assert isinstance(unknown, TimeEffect)
        level = self.levels[member]
        when = _EARLIER if unknown.earlier else _NOW
        return self.references[member][when, level.of_occasion, level.effects.index(unknown.name)]

    def recentred(self, evaluation: SharedEvaluation) -> TimeIntegral:
        assert isinstance(evaluation, TimeEvaluation)
        references = []
        for reference, member in zip(self.references, evaluation.members, strict=True):
            shift = np.concatenate([forms.second_moments(S)[0, 1:] for S in member.forms])
            now = reference[_NOW] + shift.reshape(reference.shape[1:])
            references.append(np.array([now, plain(member.prior.effects.mean)[..., 0]]))
        return self.at(references).with_families(self.wide)

    def drawn(self, evaluation: SharedEvaluation, rng: np.random.Generator, pairs: int) -> list[SharedIntegral]:
        assert isinstance(evaluation, TimeEvaluation)
        by_member = []
        for centre, member in zip(self.recentred(evaluation).references, evaluation.members, strict=True):
            deviations = np.hstack([forms.deviations(S, rng, pairs) for S in member.forms])
            draws = np.tile(centre, (2 * pairs, 1, 1, 1))
            draws[:, _NOW] += deviations.reshape(2 * pairs, *centre.shape[1:])
            by_member.append(draws)
        return [self.at(references) for references in zip(*by_member, strict=True)]

    def at(self, references: Sequence[np.ndarray]) -> TimeIntegral:
        """Only for `known`: with other references, each of which is the effects and their prior means."""
        other = copy.copy(self)
        other.references = list(references)
        return other

    def with_families(self, wide: Sequence[FamilyLikelihood]) -> TimeIntegral:
        other = copy.copy(self)
        other.wide = []
        for family, member, reference in zip(wide, self.forms, self.references, strict=True):
            for slots, values in zip((member.now, member.earlier), reference, strict=True):
                family = family.with_reference(slots.places, values[slots.time, slots.effect])
            other.wide.append(family)
        return other

    def saved(self) -> dict[str, np.ndarray]:
        return {f"times/{wide.groups[0]}": array for wide, array in zip(self.wide, self.references, strict=True)}

    def restored(self, arrays: Mapping[str, np.ndarray]) -> TimeIntegral:
        return self.at([arrays[name] for name in self.saved()]).with_families(self.wide)
