"""P-values of overall fit from studies simulated from the fit.

A model with a chi-square is fitted again to each study. One with rv() or ordinal columns has none, and its fits are
slow. So each study gives its sample moments s, and its score g at the estimates. To first order, a new fit would take
from s its regression on g. The statistic is the sum of the squared residuals of that regression, each in the SD of its
moment, and the real study is ranked among the simulated ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsem.data.panel import Panel
from dynsem.errors import DynsemError, check_count, warn
from dynsem.estimate.integration import prepared
from dynsem.estimate.solution import Solution
from dynsem.inference.bootstrap.refitting import Running, replicate
from dynsem.inference.overall.measures import chi_squares
from dynsem.inference.overall.sample_moments import SampleMoments
from dynsem.inference.overall.scope import check_stationary, is_gaussian
from dynsem.inference.overall.slopes import free_directions
from dynsem.inference.running.parallel import Failure, check_jobs, failure_note, repeat
from dynsem.inference.simulation.simulator import Explosion, Simulator, entropy, stream
from dynsem.inference.testing.robust import unrestricted
from dynsem.limits import MAX_REPLICATES
from dynsem.model.levels import Level

_FEWEST = 19
"""With fewer replicates no p-value can reach 0.05."""
_STUDIES_A_PARAMETER = 2
"""With fewer, the regression on the scores leaves too little to rank."""
_NO_SPREAD = 1e-10
"""Relative to a moment's size. One that the design fixes differs between studies by rounding alone."""


class Bootstrap(NamedTuple):
    """As the user asked for it."""

    n: int
    seed: int | None
    n_jobs: int | None
    progress: bool | None


class _Statistics(NamedTuple):
    values: np.ndarray  # (1 + replicates, 1 + levels): the real study is first, and the whole model
    levels: list[Level]
    notes: list[str]


@dataclass(frozen=True)
class _ChiSquares:
    lags: int
    robust: bool
    """The scaled statistic has the same distribution whether or not the data are normal, as the replicates are."""

    def __call__(self, fit: Solution) -> np.ndarray:
        """NaN where there is nothing to test."""
        overall = chi_squares(fit, self.lags, self.robust)
        tests = [each.scaled or each.test for each in (overall, *overall.levels.values())]
        return np.array([test.chisq if test.df else np.nan for test in tests])


def _by_refitting(solution: Solution, lags: int, n: int, running: Running) -> _Statistics:
    overall = chi_squares(solution, lags)
    measure = _ChiSquares(lags, robust=solution.plain_root is not None)
    kept, notes = replicate(solution, "parametric", measure, n, running)
    return _Statistics(np.array([measure(solution), *kept.values()]), list(overall.levels), notes)


class _Studies:
    """A worker's task: the moments and then the score of the study with some number."""

    def __init__(self, solution: Solution, lags: int, seed: int) -> None:
        self._solution = solution = unrestricted(solution)
        self._seed = seed
        self._simulator = Simulator(solution.fitted, solution.theta, estimated=True)
        self._directions = free_directions(solution)
        self.moments = SampleMoments(solution, lags)

    def of_panel(self, panel: Panel) -> np.ndarray | Failure:
        solution = self._solution
        likelihood = prepared(solution.fitted.with_values(panel), solution.theta, solution.options.seed)
        evaluation = likelihood.evaluate(solution.theta)
        if evaluation.loglik == -np.inf or not np.isfinite(evaluation.gradient).all():
            return Failure("The study has no likelihood at the estimates.")
        return np.append(self.moments(panel), evaluation.gradient @ self._directions)

    def __call__(self, number: int) -> np.ndarray | Failure:
        try:
            return self.of_panel(self._simulator.draw(stream(self._seed, number)).panel)
        except Explosion:
            return Failure("Some subject drew dynamics that are not stationary, and its series exploded.")
        except (DynsemError, np.linalg.LinAlgError) as error:
            return Failure(str(error))


def squared_residuals(moments: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(studies, moments): of the regression on the scores, studentised, and in each moment's own variance.

    A moment that some study lacks, or that never varies, gives 0.
    """
    moments = np.where(np.isfinite(moments).all(axis=0), moments, 0.0)
    sds = moments.std(axis=0)
    moments = (moments - moments.mean(axis=0)) / np.where(sds > _NO_SPREAD * np.abs(moments).max(axis=0), sds, np.inf)

    scores = scores - scores.mean(axis=0)
    lengths = np.linalg.norm(scores, axis=0)
    basis, sizes, _ = np.linalg.svd(scores[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = basis[:, sizes > np.sqrt(_NO_SPREAD)]

    leverages = 1 / len(scores) + np.sum(basis**2, axis=1, keepdims=True)
    return (moments - basis @ (basis.T @ moments)) ** 2 / (1 - leverages).clip(_NO_SPREAD)


def _by_scores(solution: Solution, lags: int, n: int, running: Running) -> _Statistics:
    n_params = solution.model.n_params
    needed = _FEWEST + _STUDIES_A_PARAMETER * n_params
    if n < needed:
        raise DynsemError(f"A model of {n_params} parameters needs at least {needed} replicates. Raise bootstrap=.")

    studies = _Studies(solution, lags, running.seed)
    results = [studies.of_panel(solution.panel)]
    results += repeat(studies, range(n), running.n_jobs, running.progress, "Bootstrap")
    notes = failure_note(results[1:], "replicates")
    kept = [result for result in results if not isinstance(result, Failure)]
    if isinstance(results[0], Failure) or len(kept) < needed / 2:
        raise DynsemError(f"Too few studies could be simulated from this fit. {' '.join(notes)}")

    if solution.plain_root is not None:
        notes.append(
            "The bootstrap draws from the model's own distributions, so unlike the errors its p-value is not robust. "
            "A small one may stem from skew or outliers; see diagnostics()."
        )

    level_of = studies.moments.levels
    moments, scores = np.split(np.array(kept), [len(level_of)], axis=1)
    squares = squared_residuals(moments, scores)

    levels = sorted(set(level_of)) if len(set(level_of)) > 1 else []
    by_level = [squares[:, [each == level for each in level_of]].sum(axis=1) for level in levels]
    return _Statistics(np.column_stack([squares.sum(axis=1), *by_level]), levels, notes)


def bootstrap_pvalues(solution: Solution, lags: int, bootstrap: Bootstrap) -> dict[str, float]:
    """The share of all studies, the real one included, whose statistic is at least the real one's."""
    check_count("bootstrap", bootstrap.n, _FEWEST, MAX_REPLICATES)
    check_jobs(bootstrap.n_jobs, bootstrap.progress)
    check_stationary(solution)
    running = Running(entropy(bootstrap.seed), bootstrap.n_jobs, bootstrap.progress)

    method = _by_refitting if is_gaussian(solution) else _by_scores
    values, levels, notes = method(solution, lags, int(bootstrap.n), running)
    for note in notes:
        warn(note)

    pvalues = np.where(np.isnan(values[0]), np.nan, np.mean(values >= values[0], axis=0))
    names = ["pvalue_bootstrap", *(f"pvalue_bootstrap_{level.word}" for level in levels)]
    return {"lags": lags, "replicates": len(values) - 1} | dict(zip(names, pvalues, strict=True))
