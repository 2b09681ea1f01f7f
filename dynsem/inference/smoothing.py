"""States and observed variables on every row, given all the data or given the past."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dynsem.data.panel import Panel
from dynsem.errors import DynsemError
from dynsem.estimate import forms
from dynsem.estimate.common import Points
from dynsem.estimate.integration import ready
from dynsem.estimate.likelihood import Evaluation, Likelihood
from dynsem.estimate.part import Part, Trace
from dynsem.estimate.solution import Solution
from dynsem.inference.posterior import given_effects
from dynsem.kalman.run import Result, Rows, run
from dynsem.kalman.sequential import learn
from dynsem.kalman.sweep import ERRORS, ROWS
from dynsem.model.autodiff import flip

_IMPOSSIBLE = "The fitted model gives these data no likelihood: it leaves some value no variance."


@dataclass(frozen=True)
class Moments:
    """For the rows `part.layout.rows` of a panel. States are `part.family.within.states.all`, and columns
    `part.family.within.observed`. NaN marks what the data do not determine."""

    part: Part
    mean: np.ndarray  # (n, m)
    cov: np.ndarray  # (n, m, m)
    signal: np.ndarray  # (n, p): each column less its white error, with the subject's mean and the regressors
    signal_variance: np.ndarray  # (n, p)
    noise: np.ndarray  # (n, p): the variance of that white error


class Filtered(NamedTuple):
    predicted: Moments
    """Given the earlier rows."""
    updated: Moments
    """Given this row too."""
    errors: np.ndarray
    """(n, p): each value less its prediction from the earlier rows and the columns before it; NaN where it is missing
    or spent on a diffuse start. Divided by their SDs, these are independent and standard normal."""
    variances: np.ndarray


def likelihood_on(
    solution: Solution, panel: Panel | None, points: Points | None = None, probing: bool = False
) -> Likelihood:
    """The fitted model's likelihood on another panel, coded as the fit's own."""
    if panel is None and points is None and not probing:
        return solution.fitted
    likelihood = Likelihood(solution.model, panel or solution.panel, solution.missing_x, points=points, probing=probing)
    return ready(likelihood, solution.theta, solution.options.seed)


def sweep_rows(likelihood: Likelihood, theta: np.ndarray) -> Evaluation:
    """An evaluation whose traces hold every row. The columns are the posterior mean, then independent standard
    deviations from it."""
    found = likelihood.evaluate(theta, want=ROWS)
    if found.loglik == -np.inf:
        raise DynsemError(_IMPOSSIBLE)
    return found


def by_row(part: Part, table: np.ndarray) -> np.ndarray:
    """A matrix of the system, (units, kinds, r, c), as (rows or 1, r, c)."""
    layout = part.layout
    unit = layout.subject if part.family.within.drawn else layout.member[layout.subject]
    if table.shape[:2] == (1, 1):
        return table[0]
    return table[unit if len(table) > 1 else 0, layout.data.kind[:, 0] if table.shape[1] > 1 else 0]


def rows_of(trace: Trace) -> Rows:
    assert trace.result and trace.result.rows
    return trace.result.rows


def _moments(
    part: Part, trace: Trace, states: np.ndarray, cov: np.ndarray, X: np.ndarray, known: np.ndarray
) -> Moments:
    """`known` (n or 1, 1 + 2K, K) is the mean, covariance and diffuse covariance of the columns' coefficients."""
    assert trace.system
    Z, R, D = (by_row(part, table) for table in (trace.system.Z, trace.system.R, trace.system.D))
    K, signal = states.shape[-1], Z @ states + D @ X

    def at(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        diffuse = (columns @ known[:, K + 1 :] * columns).sum(axis=-1)
        size = np.square(columns[..., part.layout.n_subject :]).sum(axis=-1)
        blank = np.where(diffuse > 1e-10 * size + 1e-300, np.nan, 0.0)
        return (columns @ flip(known[:, :1]))[..., 0] + blank, blank

    (mean, unknown), (level, lost), spread = at(states), at(signal), known[:, 1 : K + 1]
    variance = (Z @ cov * Z).sum(axis=-1) + (signal @ spread * signal).sum(axis=-1) + lost
    cov = cov + states @ spread @ flip(states) + unknown[:, None] + unknown[..., None]
    return Moments(part, mean, cov, level, variance.clip(0), np.broadcast_to(R[..., 0], level.shape))


def _smoothed(likelihood: Likelihood, theta: np.ndarray) -> list[Moments]:
    """Averaged over posterior draws of any nonlinear random effects."""
    runs: list[list[Moments]] = []
    for fixed in given_effects(likelihood, theta, spread=True):
        runs.append([])
        for part, trace in zip(fixed.parts, sweep_rows(fixed, theta).traces, strict=True):
            rows, K = rows_of(trace), part.layout.n_columns
            known = np.vstack([np.eye(1, K), np.eye(K) - forms.corner(K), np.zeros((K, K))])[None]
            runs[-1].append(_moments(part, trace, rows.smoothed, rows.smoothed_cov, rows.X, known))
    return [_mixed(each) for each in zip(*runs, strict=True)]


def _mixed(runs: tuple[Moments, ...]) -> Moments:
    if len(runs) == 1:
        return runs[0]

    def average(parts: Iterator[np.ndarray]) -> np.ndarray:
        return functools.reduce(np.add, parts) / len(runs)

    mean, signal, noise = (average(getattr(each, name) for each in runs) for name in ("mean", "signal", "noise"))
    cov = average(each.cov + (each.mean - mean)[..., None] * (each.mean - mean)[:, None] for each in runs)
    variance = average(each.signal_variance + (each.signal - signal) ** 2 for each in runs)
    return Moments(runs[0].part, mean, cov, signal, variance, noise)


def leaves_unknown(likelihood: Likelihood, theta: np.ndarray) -> bool:
    """Whether some regressor or diffuse element has a value that the data do not give."""
    if any(part.layout.regressors.unknown for part in likelihood.parts):
        return True
    if likelihood.common is None and not any(part.family.start.diffuse for part in likelihood.parts):
        return False
    found = likelihood.evaluate(theta, gradient=False)
    own = sum(len(part.layout.first) * len(part.family.start.diffuse) for part in likelihood.parts)
    shared = sum(len(curve.labels) * len(curve.diffuse) for curve in likelihood.curves.values())
    return found.n_diffuse < own + shared + len(likelihood.model.coefficients)


def unknown_where(
    mean: np.ndarray, variance: np.ndarray, other_mean: np.ndarray, other_variance: np.ndarray
) -> np.ndarray:
    """NaN where a probing run gave another result, and 0 elsewhere."""
    size = np.abs(variance) + 1e-14 * (mean**2 + np.nanmax(variance, axis=0, initial=0.0))
    return np.where(
        ((mean - other_mean) ** 2 > 1e-10 * size) | (np.abs(variance - other_variance) > 1e-5 * size), np.nan, 0.0
    )


def _masked(usual: Moments, probed: Moments) -> Moments:
    variances = [np.diagonal(each.cov, 0, 1, 2) for each in (usual, probed)]
    states = unknown_where(usual.mean, variances[0], probed.mean, variances[1])
    columns = unknown_where(usual.signal, usual.signal_variance, probed.signal, probed.signal_variance)
    cov, variance = usual.cov + states[:, None] + states[..., None], usual.signal_variance + columns
    return replace(usual, mean=usual.mean + states, cov=cov, signal=usual.signal + columns, signal_variance=variance)


def smooth(solution: Solution, panel: Panel | None = None) -> list[Moments]:
    """Given all the data, for each family. The parameters are taken as known; random effects and curves are not."""
    likelihood = likelihood_on(solution, panel)
    found = _smoothed(likelihood, solution.theta)
    if not leaves_unknown(likelihood, solution.theta):
        return found
    return list(map(_masked, found, _smoothed(likelihood_on(solution, panel, probing=True), solution.theta)))


def _prior(part: Part, trace: Trace, theta_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's mean and covariance for the columns' coefficients, as the references measure them."""
    layout, d = part.layout, len(part.family.within.drawn)
    K, count, own = layout.n_columns, len(layout.subjects), slice(layout.n_common, layout.n_subject)
    mean, cov = np.tile(np.eye(1, K), (count, 1)), np.zeros((count, K, K))
    if layout.n_common > 1:
        first = np.searchsorted(layout.owner, np.arange(count))
        mean[:, : layout.n_common] = forms.second_moments(trace.series)[first, 0, : layout.n_common]
    if part.family.within.effects:
        centre, spread, _ = part.prior(theta_values, Trace())
        centre = centre @ mean[:, : layout.n_common, None]
        if d:
            slopes = spread[:, d:, :d] @ np.linalg.pinv(spread[:, :d, :d], 1e-12, hermitian=True)
            centre = centre[:, d:] + slopes @ (part.sampler.values[..., None] - centre[:, :d])
            spread = spread[:, d:, d:] - slopes @ spread[:, :d, d:]
        mean[:, own], cov[:, own, own] = centre[..., 0] - part.effects, spread
    return mean, cov


def _unmixed(part: Part, trace: Trace, want: int) -> Result:
    """The filter again, on the columns as they are."""
    assert trace.system
    layout, ones = part.layout, np.ones(len(part.reference))
    return run(
        trace.system,
        part.family.pattern,
        layout.data,
        layout.series(1),
        part.reference,
        ones,
        part.family.start.lead,
        want,
    )


def _learn(
    part: Part, trace: Trace, values: np.ndarray, v: np.ndarray, F: np.ndarray, follow: bool
) -> tuple[np.ndarray, np.ndarray]:
    layout, (mean, cov) = part.layout, _prior(part, trace, values[part.family.rows])
    F, flat = np.where(np.isnan(layout.data.y), np.nan, F), layout.n_columns - layout.n_subject
    return learn(v, F, layout.subject, layout.data.restart, mean, cov, flat, follow)


def _traces(likelihood: Likelihood, theta: np.ndarray) -> Iterator[tuple[Part, Trace]]:
    fixed = next(given_effects(likelihood, theta))
    found = fixed.evaluate(theta, gradient=fixed.common is not None)
    if found.loglik == -np.inf:
        raise DynsemError(_IMPOSSIBLE)
    return zip(fixed.parts, found.traces, strict=True)


def prediction_errors(likelihood: Likelihood, theta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The `errors` and `variances` of `Filtered` for each part, from a forward pass alone."""
    values, out = likelihood.model.table.values(theta), []
    for part, trace in _traces(likelihood, theta):
        found = _unmixed(part, trace, ERRORS).errors
        assert found
        errors, variances = _learn(part, trace, values, *found, False)[0]
        out.append((errors, variances))
    return out


def _filtered(likelihood: Likelihood, theta: np.ndarray) -> list[Filtered]:
    values, out = likelihood.model.table.values(theta), []
    for part, trace in _traces(likelihood, theta):
        rows = _unmixed(part, trace, ROWS).rows
        assert rows
        (errors, variances), path = _learn(part, trace, values, rows.v, rows.F, True)
        before = _moments(part, trace, rows.filtered - flip(rows.gain) @ rows.v, rows.predicted_cov, rows.X, path[:, 0])
        after = _moments(part, trace, rows.filtered, rows.filtered_cov, rows.X, path[:, 1])
        out.append(Filtered(before, after, errors, variances))
    return out


def filter_rows(solution: Solution, panel: Panel | None = None) -> list[Filtered]:
    """Given the past, for each family. A subject's means and slopes are learnt as its rows come in; shared curves,
    REML's coefficients and nonlinear random effects stand at their estimates from all the data."""
    likelihood = likelihood_on(solution, panel)
    found = _filtered(likelihood, solution.theta)
    if not any(part.layout.regressors.unknown for part in likelihood.parts):
        return found
    probed = _filtered(likelihood_on(solution, panel, probing=True), solution.theta)
    return [
        each._replace(predicted=_masked(each.predicted, other.predicted), updated=_masked(each.updated, other.updated))
        for each, other in zip(found, probed, strict=True)
    ]
