"""From a likelihood to a Solution: the starts, the searches, the errors and the notes."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from dynsem.errors import ModelError
from dynsem.estimate import bfgs, by_group, notes, starts
from dynsem.estimate.em import obstacle
from dynsem.estimate.history import Entry, History
from dynsem.estimate.integration import assess, search_with_draws
from dynsem.estimate.likelihood import Evaluation, Likelihood
from dynsem.estimate.objective import Objective
from dynsem.estimate.search import Outcome, search
from dynsem.estimate.solution import Counts, Options, Solution
from dynsem.estimate.uncertainty import Uncertainty, coefficients, examine
from dynsem.model.table import Var

_RETRIES = 4
_BUDGET = {"em": 10_000, "bfgs": 1_000, "em+bfgs": 1_000}


def solve(
    likelihood: Likelihood,
    options: Options,
    start: np.ndarray | None = None,
    curvature: np.ndarray | None = None,
    watch: Callable[[Entry], None] | None = None,
) -> Solution:
    """`start` and `curvature` may come from the fit of a like problem. Robust errors are not made here."""
    try:
        with np.errstate(all="ignore"):
            return _solve(likelihood, options, start, curvature, watch)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The numbers in this fit overflow. Check the fixed values, start values and bounds for extreme ones."
        ) from error


def _solve(
    likelihood: Likelihood, options: Options, start: np.ndarray | None, curvature: np.ndarray | None,
    watch: Callable[[Entry], None] | None,
) -> Solution:  # fmt: skip
    model = likelihood.model
    if options.method == "em" and (what := obstacle(model)):
        raise ModelError(f"EM has no closed-form step for a model with {what}. Use method='em+bfgs' or 'bfgs'.")
    outcomes: list[Outcome] = []
    tolerance = bfgs.CONVERGED if options.replicate else bfgs.TIGHT

    turns = itertools.count()

    def attempt(theta: np.ndarray | None, H: np.ndarray | None = None, scan: bool = False) -> None:
        objective = Objective(likelihood.fork())
        x = starts.possible(
            objective, starts.varied(objective, (options.seed, next(turns))) if theta is None else theta
        )
        if x is None and not outcomes:
            raise starts.impossible(objective)
        if x is not None:
            history = History(_BUDGET[options.method] if options.max_iter is None else options.max_iter, watch)
            x = starts.scan(objective, x) if scan and not history.spent else x
            outcomes.append(
                search_with_draws(objective, x, history, options.seed)
                if model.drawn
                else search(objective, x, options.method, history, H, tolerance)
            )

    attempt(model.space.start() if start is None else start, curvature, scan=start is None)
    for _ in range(options.starts - 1):
        attempt(None)
    best, uncertainty = _judge(outcomes, options)
    guided = start is not None or any(row.start is not None for row in model.table.rows)
    if _doubtful(best, uncertainty, options, guided) and len(outcomes) <= _RETRIES:
        earlier = max(outcomes, key=_merit)
        for k in range(_RETRIES if not model.drawn and not best.objective.blocks else 1):
            attempt(model.space.start(written=False) if k == 0 and guided else None, scan=k == 0 and guided)
            if not options.retry and outcomes[-1].converged:
                break
        if not best.converged or uncertainty and uncertainty.saddle:
            earlier.gain = np.inf
        if max(outcomes, key=_merit) is not earlier:
            best, uncertainty = _judge(outcomes, options)
    return _solution(best, uncertainty, options, outcomes)


def _merit(outcome: Outcome) -> tuple[bool, float]:
    """A maximum beats a search that ran off without finding one; of two alike, the earlier is kept."""
    return outcome.converged, round(outcome.at.value, 5)


def _judge(outcomes: list[Outcome], options: Options) -> tuple[Outcome, Uncertainty | None]:
    best = max(outcomes, key=_merit)
    return examine(best) if options.se != "none" or best.suspect and best.converged and options.retry else (best, None)


def _doubtful(best: Outcome, uncertainty: Uncertainty | None, options: Options, guided: bool) -> bool:
    """`guided` says that the start was not dynsem's own guess."""
    objective, model = best.objective, best.objective.model
    if options.method == "em" or by_group.suits(objective) or best.history.spent and options.max_iter is not None:
        return False
    if not best.converged or uncertainty and uncertainty.saddle:
        return True
    if not options.retry or model.drawn or objective.blocks or model.shared:
        return False
    if guided:
        own = objective(model.space.coordinates(model.space.start(written=False), starts.MARGIN))
        if own.value > best.at.value or notes.unit_roots(best):
            return True
    # Moving averages and free periods are where likelihoods are known to have several peaks.
    free = [row for row in model.table.rows if row.free and row.source]
    peaks = any(
        row.source == Var("period") and row.op == "::" or row.source.resid > row.target.resid
        for row in free
        if row.source
    )
    return peaks or bool(notes.boundaries(best))


def _solution(best: Outcome, uncertainty: Uncertainty | None, options: Options, outcomes: list[Outcome]) -> Solution:
    likelihood, theta, loglik = best.objective.likelihood, best.at.theta, best.at.evaluation.loglik
    model, integration = likelihood.model, None
    if len(model.coefficients):
        theta, own = coefficients(best)
        root, flat = (uncertainty.root, uncertainty.flat) if uncertainty else (own.root[:, :0], own.flat[:, :0])
        uncertainty = Uncertainty(
            np.hstack([root, own.root]), np.hstack([flat, own.flat]), bool(uncertainty and uncertainty.saddle)
        )
        likelihood.recentre(theta)
    boundaries = notes.boundaries(best)
    remarks, problems = list(boundaries), notes.problems(best, uncertainty, options, len(outcomes))
    if not options.replicate:
        remarks += notes.unit_roots(best) + notes.other_maxima(best, outcomes)
        problems += notes.long_gaps(best)
    if model.drawn:
        loglik, integration, more = assess(best, uncertainty, options.seed)
        remarks += more
        if not abs(loglik - best.at.evaluation.loglik) < 0.5 * len(likelihood.panel.subjects):
            best.gain = np.inf
            problems.insert(
                0,
                "The fit did not converge: the integration over the random effects broke down. Make fewer effects random.",
            )
    converged = best.converged and not (uncertainty and uncertainty.saddle)
    return Solution(
        model, likelihood, options, likelihood.missing_x, _counts(likelihood, best.at.evaluation), theta, loglik, bool(converged), float(best.gain),
        tuple(best.history.entries), tuple(outcome.at.evaluation.loglik for outcome in outcomes),
        uncertainty.root if uncertainty and converged and options.se != "none" else None,
        uncertainty.flat if uncertainty and converged else np.zeros((len(theta), 0)),
        notes.on_bound(best), bool(boundaries), tuple(problems), tuple(remarks), integration, best.curvature,
    )  # fmt: skip


def _counts(likelihood: Likelihood, found: Evaluation) -> Counts:
    panel, totals, cells = likelihood.panel, np.zeros((4, len(likelihood.panel.groups)), int), 0
    within = 0
    for part in likelihood.parts:
        layout, y = part.layout, part.layout.data.y
        group = panel.subject_group[layout.subjects]
        outcomes = (~np.isnan(layout.outcomes)).sum(axis=1) if part.family.between else 0 * group
        for k, (owner, count) in enumerate(
            [
                (group, None),
                (group[layout.owner], layout.length),
                (group[layout.owner], layout.answered),
                (group[layout.owner], layout.counts),
            ]
        ):
            totals[k] += np.bincount(owner, count, len(panel.groups)).astype(int)
        totals[3] += np.bincount(group, outcomes, len(panel.groups)).astype(int)
        cells, within = cells + y.size, within + layout.counts.sum()
    subjects, occasions, answered, values = map(tuple, totals.tolist())
    return Counts(
        panel.groups,
        subjects,
        occasions,
        answered,
        values,
        float(1 - within / cells),
        int(panel.restart.sum()),
        found.n_diffuse,
    )


def refit(solution: Solution, likelihood: Likelihood, se: str = "none") -> Solution:
    """Fit the same model to like data, from the solution's estimates and curvature. A boundary is often a local
    maximum for other data, so from one the search starts afresh, and retries as a first fit does."""
    options = Options(se=se, seed=solution.options.seed, retry=solution.boundary, replicate=True)
    return (
        solve(likelihood, options)
        if solution.boundary
        else solve(likelihood, options, solution.theta, solution.curvature)
    )
