"""The test of a model with a time level, against the same moments on one dense Gaussian."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, orth

import dynsem
from dynsem.inference.overall.crossed import moments as crossed_moments
from dynsem.inference.overall.crossed import time_effects
from dynsem.inference.overall.measures import overall_fit
from dynsem.inference.overall.slopes import free_directions, groups_of

N, T, LAGS = 12, 10, 2
WIDE = 1e6
MODEL = """
level: within
  a ~ pa*a[-1]; b ~ pb*b[-1]; a ~~ qa*a; b ~~ qb*b; a ~~ qab*b
level: time
  a ~ news*z; a ~~ ta*a; b ~~ tb*b; a ~~ 0*b; o ~ oa*a + mo*1; o ~~ to*o; o ~~ 0*b
level: between
  a ~ ma*1; b ~ mb*1; a ~~ sa*a; b ~~ sb*b; a ~~ 0*b; w ~ wb*b + mw*1; w ~~ sw*w; w ~~ 0*a
"""

pytestmark = pytest.mark.filterwarnings("ignore::dynsem.DynsemWarning")


def study():
    """With `o` for each occasion and `w` for each subject, each missing once."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(T + 30, N, 2)) @ [[1, 0.4], [0, 1]]
    for t in range(1, len(y)):
        y[t] += 0.6 * y[t - 1]

    z, of_times, of_subjects = rng.normal(size=T), rng.normal(size=(T, 3)), 1.5 * rng.normal(size=(N, 3))
    of_times[:, 0] += 0.5 * z
    of_times[:, 2] += of_times[:, 0]
    of_subjects[:, 2] += of_subjects[:, 1]
    of_times[3, 2] = of_subjects[5, 2] = np.nan

    y = y[30:].swapaxes(0, 1) + of_times[:, :2] + of_subjects[:, None, :2] + 2
    y[:, 1:][rng.random((N, T - 1, 2)) < 0.2] = np.nan
    i, t = np.divmod(np.arange(N * T), T)
    keys = {"id": i, "t": t, "z": z[t], "o": of_times[t, 2], "w": of_subjects[i, 2]}
    return pd.DataFrame(y.reshape(-1, 2), columns=["a", "b"]).assign(**keys)


DATA = study()
Z = DATA.z[:T].to_numpy()
Y = np.concatenate([DATA[["a", "b"]].to_numpy().ravel(), DATA.o[:T], DATA.w[::T]])
SEEN = ~np.isnan(Y)
N_CELLS = 2 * N * T


def loadings():
    """Of the values on the three variables of each occasion, and on those of each subject."""
    effects, outcome = np.eye(3)[:2], np.eye(3)[2:]
    on_times = np.vstack(
        [np.tile(np.kron(np.eye(T), effects), (N, 1)), np.kron(np.eye(T), outcome), np.zeros((N, 3 * T))]
    )
    on_subjects = np.vstack(
        [np.kron(np.eye(N), np.tile(effects, (T, 1))), np.zeros((T, 3 * N)), np.kron(np.eye(N), outcome)]
    )
    return on_times, on_subjects


ON_TIMES, ON_SUBJECTS = loadings()


def within_cov(v):
    lags = np.array([v.pa, v.pb])
    stationary = np.array([[v.qa, v.qab], [v.qab, v.qb]]) / (1 - np.outer(lags, lags))
    blocks = [
        [np.diag(lags ** max(s - t, 0)) @ stationary @ np.diag(lags ** max(t - s, 0)) for t in range(T)]
        for s in range(T)
    ]
    return np.block(blocks)


def implied(v):
    """The mean and the covariance of the values that are seen."""
    of_time = np.array([[1, 0, 0], [0, 1, 0], [v.oa, 0, 1]])
    of_subject = np.array([[1, 0, 0], [0, 1, 0], [0, v.wb, 1]])
    mean = ON_TIMES @ np.concatenate([of_time @ [v.news * z, 0, v.mo] for z in Z])
    mean += ON_SUBJECTS @ np.tile(of_subject @ [v.ma, v.mb, v.mw], N)

    cov = block_diag(np.kron(np.eye(N), within_cov(v)), np.zeros((T + N, T + N)))
    cov += ON_TIMES @ np.kron(np.eye(T), of_time * [v.ta, v.tb, v.to] @ of_time.T) @ ON_TIMES.T
    cov += ON_SUBJECTS @ np.kron(np.eye(N), of_subject * [v.sa, v.sb, v.sw] @ of_subject.T) @ ON_SUBJECTS.T
    return mean[SEEN], cov[np.ix_(SEEN, SEEN)]


class Dense:
    """The moments w'e, and e'A e less its mean, of the deviations e from the fitted mean."""

    def __init__(self, estimates, weights, forms):
        mean, cov = implied(estimates)
        forms = (forms + forms.swapaxes(1, 2)) / 2

        def moments(deviations, excess):
            return np.append(deviations @ weights, np.tensordot(forms, excess))

        e = Y[SEEN] - mean
        self.values = moments(e, np.outer(e, e) - cov)
        self.cov = block_diag(weights.T @ cov @ weights, 2 * np.einsum("kij,lji->kl", forms @ cov, forms @ cov))
        moved = (implied(estimates + 1e-6 * step) for step in np.eye(len(estimates)))
        self.slopes = np.column_stack([moments(m - mean, c - cov) / 1e-6 for m, c in moved])

    def gram(self):
        """The products of the whitened values and slopes, which no choice of a root changes."""
        sds = np.sqrt(self.cov.diagonal())
        both = np.column_stack([self.values, self.slopes]) / sds[:, None]
        return both.T @ np.linalg.pinv(self.cov / np.outer(sds, sds), 1e-9, hermitian=True) @ both


def of_upper_levels(estimates):
    precision = np.linalg.inv(implied(estimates)[1])
    times, subjects = ((precision @ on[SEEN]).reshape(SEEN.sum(), -1, 3) for on in (ON_TIMES, ON_SUBJECTS))

    x = [np.ones(T), Z]
    for lag in range(1, LAGS + 1):  # from before the first occasion, its regression on those two
        x.append(np.append(np.polyval(np.polyfit(Z[lag:], Z[:-lag], 1), Z[:lag]), Z[:-lag]))
    weights = np.hstack([np.einsum("ytr,jt->yrj", times, x).reshape(len(times), -1), subjects.sum(axis=1)])

    pairs = list(zip(*np.triu_indices(3), strict=True))
    forms = [units[..., i] @ units[..., j].T for units in (times, subjects) for i, j in pairs]
    forms += [times[:, h:, i] @ times[:, :-h, j].T for h in range(1, LAGS + 1) for i, j in np.ndindex(3, 3)]
    return Dense(estimates, weights, np.array(forms))


def of_within_level(estimates):
    """Recursive residuals, each near its own column's error, less what the occasions' effects could explain."""
    cov = np.kron(np.eye(N), within_cov(estimates)) + WIDE * ON_SUBJECTS[:N_CELLS] @ ON_SUBJECTS[:N_CELLS].T
    cells = np.flatnonzero(SEEN[:N_CELLS])
    row, column = np.divmod(cells, 2)
    root = np.linalg.cholesky(cov[np.ix_(cells, cells)])

    turns = []
    for each in np.unique(row):
        block = root[np.ix_(row == each, row == each)]
        left, _, right = np.linalg.svd(block / np.linalg.norm(block, axis=1, keepdims=True))
        turns.append(left @ right)
    errors = block_diag(*turns) @ np.linalg.inv(root) @ np.eye(SEEN.sum())[: len(cells)]
    explained = orth(errors @ ON_TIMES[SEEN], 1e-2)
    errors -= explained @ explained.T @ errors

    apart = np.subtract.outer(row, row)
    counted = (row % T > 0) & np.equal.outer(row // T, row // T)
    moments = [(lag, i, j) for lag, i, j in np.ndindex(LAGS + 1, 2, 2) if lag or i <= j]
    pairs = np.array([(apart == lag) & counted & np.outer(column == i, column == j) for lag, i, j in moments])
    return Dense(estimates, np.zeros((SEEN.sum(), 0)), errors.T @ pairs @ errors)


@functools.cache
def fitted():
    fit = dynsem.fit(MODEL, DATA, subject="id", time="t", se="none")
    solution = fit._result.solution
    labels = [solution.table.rows[k].label for k in solution.table.first_row]
    return solution, pd.Series(solution.theta, labels)


def found():
    """The within level's number of moments; all values; and all slopes, in the parameters as they are."""
    solution, _ = fitted()
    (group,) = groups_of(solution, LAGS, robust=False)
    return len(group.levels[0].values), group.values, group.own @ np.linalg.inv(free_directions(solution))


def test_the_upper_levels_have_the_dense_moments(monkeypatch):
    monkeypatch.setattr(crossed_moments, "_BLOCK_CELLS", 300)
    n_within, values, slopes = found()
    _, estimates = fitted()
    dense = of_upper_levels(estimates).gram()

    # A group's intercepts follow each step, so the slopes are compared once those have been taken out.
    def without_intercepts(gram):
        out = np.append(False, estimates.index.str.startswith("m"))
        return gram[~out][:, ~out] - gram[~out][:, out] @ np.linalg.solve(gram[out][:, out], gram[out][:, ~out])

    both = np.column_stack([values, slopes])[n_within:]
    assert values[n_within:] @ values[n_within:] == pytest.approx(dense[0, 0], rel=1e-6)
    np.testing.assert_allclose(without_intercepts(both.T @ both), without_intercepts(dense), rtol=1e-3, atol=1e-3)


def test_the_within_level_has_the_dense_means_and_variances_and_owes_nothing_to_the_others():
    n_within, values, slopes = found()
    _, estimates = fitted()
    dense = of_within_level(estimates)
    sds = np.sqrt(dense.cov.diagonal())

    np.testing.assert_allclose(values[:n_within], dense.values / sds, atol=1e-3)
    is_within = estimates.index.str.match("[pq]")
    assert np.abs(dense.slopes[:, ~is_within] / sds[:, None]).max() < 1e-3
    assert not slopes[:n_within, ~is_within].any()


def test_what_the_within_level_approximates_hardly_moves_its_statistic():
    """Its moments are taken as uncorrelated, and their slopes as shrunk by their variances."""
    solution, estimates = fitted()
    gram = of_within_level(estimates).gram()
    moving = np.flatnonzero(np.append(False, estimates.index.str.match("[pq]")))
    chisq = gram[0, 0] - gram[0, moving] @ np.linalg.solve(gram[np.ix_(moving, moving)], gram[moving, 0])

    within, *_ = overall_fit(solution, LAGS).levels.values()
    assert within.test == (pytest.approx(chisq, abs=0.05 * np.sqrt(2 * 6)), 11 - 5)


def test_random_probes_stand_in_for_a_large_basis(monkeypatch):
    n_within, exact, _ = found()
    monkeypatch.setattr(time_effects, "_PROBE_CELLS", 0)
    monkeypatch.setattr(time_effects, "_FEWEST_PROBES", 17)

    # A value's error has a variance of the effects' share of the errors, over the number of probes.
    errors = (found()[1] - exact)[:n_within]
    assert 0 < np.sqrt(np.mean(errors**2)) < 2 * np.sqrt(18 / SEEN[:N_CELLS].sum() / 17)
