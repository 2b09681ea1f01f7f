"""The day level, against one dense Gaussian for each subject."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import multivariate_normal

import dynsem
from dynsem.estimate.filtering import short_cuts
from tests.oracle import at_start, check_score, likelihood_of
from tests.studies import KEYS, recovers, regression_diary, with_missed

pytestmark = pytest.mark.filterwarnings("ignore::dynsem.DynsemWarning")

COLUMNS = ["y", "z", "sleep"]
N_DAYS, N_BEEPS = 5, 3


def autocovariances(A, Q, n):
    """(n, n, k, k) of a stationary VAR(1): [s, t] is Cov(v[s], v[t])."""
    P = solve_discrete_lyapunov(A, Q)
    by_lag = [np.linalg.matrix_power(A, lag) @ P for lag in range(n)]
    return np.array([[by_lag[s - t] if s >= t else by_lag[t - s].T for t in range(n)] for s in range(n)])


class Population:
    """y and z follow a VAR within days. A day's factor and its sleep follow one from day to day, or have no lags."""

    def __init__(self, rng, within_lags, day_lags):
        def covariance(k):
            root = rng.normal(size=(k, k))
            return (root @ root.T + np.eye(k)).round(2)

        self.A = rng.uniform(-0.45, 0.45, (2, 2)).round(2) * within_lags
        self.F = rng.uniform(-0.45, 0.45, (2, 2)).round(2) * day_lags
        self.Q, self.G, self.B = covariance(2), covariance(2), covariance(3)
        self.loading, self.error, self.slope = rng.uniform(0.3, 1.5, 3).round(2)
        self.means = rng.normal(size=3).round(2)
        self.text = self._text(within_lags, day_lags)

    def _text(self, within_lags, day_lags):
        def lags(names, A):
            return [f"{a} ~ {A[i, j]}*{b}[-1]" for i, a in enumerate(names) for j, b in enumerate(names)]

        def covariances(names, Q):
            return [f"{a} ~~ {Q[i, j]}*{b}" for i, a in enumerate(names) for j, b in enumerate(names) if i <= j]

        lines = ["level: within", *covariances("yz", self.Q), *lags("yz", self.A) * within_lags]
        lines += ["level: day", f"f =~ 1*y + {self.loading}*z", f"y ~~ {self.error}*y", "z ~~ 0*z"]
        lines += [f"y ~ {self.slope}*x", *covariances(["f", "sleep"], self.G), *lags(["f", "sleep"], self.F) * day_lags]
        lines += ["level: between", *covariances(COLUMNS, self.B)]
        return "\n".join(lines + [f"{name} ~ {mean}*1" for name, mean in zip(COLUMNS, self.means, strict=True)])

    def dense(self, rows):
        """The values of one subject, their mean and covariance, and their covariance with each day's f."""
        long = rows.melt(["day", "beep", "x"], COLUMNS).dropna(subset="value")
        long = long[~(long.duplicated(["day", "variable"]) & (long.variable == "sleep"))]
        day, beep = long.day.to_numpy(), long.beep.to_numpy()
        v = long.variable.map(COLUMNS.index).to_numpy()

        same_day = day[:, None] == day
        of_beeps = np.pad(autocovariances(self.A, self.Q, N_BEEPS), ((0, 0), (0, 0), (0, 1), (0, 1)))
        of_days = autocovariances(self.F, self.G, N_DAYS)
        loadings = np.array([[1, 0], [self.loading, 0], [0, 1]])[v]

        cov = self.B[v[:, None], v] + same_day * of_beeps[beep[:, None], beep, v[:, None], v]
        cov += np.einsum("si,stij,tj->st", loadings, of_days[day[:, None], day], loadings)
        cov += same_day * self.error * np.outer(v == 0, v == 0)
        mean = self.means[v] + self.slope * long.x.to_numpy() * (v == 0)
        return long.value.to_numpy(), mean, cov, np.einsum("dtj,tj->dt", of_days[:, day, 0], loadings)


def ragged_diary(rng, subjects=4):
    """With absent days and beeps, missing values, and sleep on some of a day's rows."""
    person, day, beep = np.indices((subjects, N_DAYS, N_BEEPS)).reshape(3, -1)
    of_day = rng.normal(size=(3, subjects, N_DAYS))[:, person, day]
    y, z = rng.normal(size=(2, len(day)))
    data = pd.DataFrame({"id": person, "day": day, "beep": beep, "y": y, "z": z, "sleep": of_day[0], "x": of_day[1]})
    data[COLUMNS] = data[COLUMNS].mask(rng.random((len(day), 3)) < [0.2, 0.2, 0.6])
    return data[(of_day[2] < 0.8) & (rng.random(len(day)) < 0.9) | (day == 0)].assign(g=lambda d: d.id % 2)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([None, "g"]), st.booleans())
def test_three_levels_equal_a_dense_gaussian(seed, within_lags, day_lags, group, collapsed):
    rng = np.random.default_rng(seed)
    population, data = Population(rng, within_lags, day_lags), ragged_diary(rng)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(short_cuts, "_WORK_OF_WHOLE_DAYS", -np.inf if collapsed else np.inf)
        fit = dynsem.fit(population.text, data, **KEYS, group=group)
    effects = fit.random_effects("day").query("effect == 'f'")

    loglik = 0.0
    for subject, rows in data.groupby("id"):
        values, mean, cov, with_factor = population.dense(rows)
        loglik += multivariate_normal(mean, cov).logpdf(values)

        own = effects[effects.subject == subject]
        weights = np.linalg.solve(cov, with_factor[own.day].T).T
        prior = solve_discrete_lyapunov(population.F, population.G)[0, 0]
        np.testing.assert_allclose(own.est, weights @ (values - mean), atol=1e-8)
        np.testing.assert_allclose(own.se**2, prior - (weights * with_factor[own.day]).sum(axis=1), atol=1e-8)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)


@pytest.mark.parametrize("day", ["y ~~ y + sleep", "y + sleep ~ y[-1] + sleep[-1]", "y ~ y[-1] + x + x[-1]"])
@pytest.mark.parametrize("within", ["y ~ y[-1]", "y ~ y[-1] + z + z[-2]", "c :: exponential(); y ~ c:z"])
def test_score_equals_finite_differences(within, day):
    data = ragged_diary(np.random.default_rng(1), subjects=8)
    text = f"level: within\n{within}\nlevel: day\n{day}\nlevel: between\ny ~~ y"
    likelihood = likelihood_of(text, data, **KEYS, missing_x="mean")
    check_score(likelihood, likelihood.model.space.start())


@pytest.mark.parametrize("day", ["y ~~ 0*y", "y ~ 0.5*y[-1]; y ~~ 0*y"])
@pytest.mark.parametrize(
    "within",
    [
        "y ~ 0.4*y[-1] + 0.7*x + 0.2*x[-2]; y ~~ 1*y",
        "y ~ 0.4*y[-1] + 0.7*x + 0.1*y[-1]:x; y ~~ 1*y",
        "c :: exponential(rate=0.5); c ~~ 1*c; y ~ c:x; y ~~ 1*y",
    ],
)
def test_days_without_variance_change_nothing(within, day):
    """Each morning keeps its start, with the regressors' unknown past, and after blank occasions."""
    data = regression_diary(subjects=6, days=4, rho=0.5)
    data.loc[(data.beep == 0) & (data.day % 2 == 1), ["x", "y"]] = np.nan
    data = with_missed(data, 0.2, "y").query("day != 2")
    between = "level: between; y ~~ 1*y; y ~ 0*1"
    two = dynsem.fit(f"level: within; {within}; {between}", data, **KEYS)
    three = dynsem.fit(f"level: within; {within}; level: day; {day}; {between}", data, **KEYS)
    assert three.loglik == pytest.approx(two.loglik, abs=1e-9)


def test_the_day_level_alone_is_a_model_of_days():
    """With one value a day, and its regressors' unknown past."""
    days = with_missed(regression_diary(subjects=20, days=1, beeps=8, rho=0.5), 0.2, "y").drop(columns="day")
    days = days.rename(columns={"beep": "day"})
    rows = days.merge(pd.DataFrame({"beep": [1, 2]}), how="cross")
    rows["w"] = np.random.default_rng(0).normal(size=len(rows))
    equation = "y ~ y[-1] + x + x[-2]"

    apart = dynsem.fit(equation, days, subject="id", time="day").loglik + dynsem.fit("w ~~ w", rows).loglik
    together = dynsem.fit(f"level: within; w ~~ w; level: day; {equation}", rows, **KEYS)
    assert together.loglik == pytest.approx(apart, abs=1e-4)


def good_and_bad_days(subjects=60, days=12, beeps=5, day_sd=0.8, seed=0):
    """Simulated: lags of 0.3 within days and of 0.5 between them, and an effect of sleep of 0.4."""
    rng, run_in = np.random.default_rng(seed), 30
    sleep = rng.normal(size=(run_in + days, subjects))
    of_days = day_sd * (rng.normal(size=sleep.shape) + 0.5 * sleep)
    of_beeps = rng.normal(size=(run_in + beeps, subjects, days))
    for series, lag in ((of_days, 0.5), (of_beeps, 0.3)):
        for t in range(1, len(series)):
            series[t] += lag * series[t - 1]

    person, day, beep = np.indices((subjects, days, beeps)).reshape(3, -1)
    y = 5 + rng.normal(size=subjects)[person] + of_days[run_in + day, person] + of_beeps[run_in + beep, person, day]
    morning_report = np.where(beep == 0, sleep[run_in + day, person], np.nan)
    return pd.DataFrame({"id": person, "day": day, "beep": beep, "y": y, "sleep": morning_report})


TWO_LEVELS = "level: within\ny ~ y[-1]\nlevel: between\ny ~~ y"
THREE_LEVELS = f"{TWO_LEVELS}\nlevel: day\ny ~ y[-1] + sleep"
OF_DAYS = {"y ~ y[-1]": 0.5, "y ~ sleep": 0.4, "y ~~ y": 0.64}


@pytest.fixture(scope="module")
def fit():
    return dynsem.fit(THREE_LEVELS, good_and_bad_days(), **KEYS)


def test_recovers_simulated_days(fit):
    recovers(fit, {"y ~ y[-1]": 0.3, "y ~~ y": 1.0})
    recovers(fit, OF_DAYS, "day")
    assert not fit.notes


def test_dates_count_as_days(fit):
    data = good_and_bad_days().query("day != 4")
    dated = data.assign(day=pd.Timestamp("2024-02-25") + pd.to_timedelta(data.day, "D"))
    first, second = (dynsem.fit(THREE_LEVELS, each, **KEYS, missing_x="model") for each in (data, dated))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-6)
    recovers(second, OF_DAYS, "day")


def test_shares_follow_from_the_estimates():
    fit = dynsem.fit(f"{TWO_LEVELS}\nlevel: day\ny ~ y[-1]", good_and_bad_days(), **KEYS)
    est = fit.estimates().set_index(["level", "op"]).est
    within, day = (est[level, "~~"] / (1 - est[level, "~"] ** 2) for level in ("within", "day"))
    between = est["between", "~~"]

    np.testing.assert_allclose(fit.icc().est, np.array([day, between]) / (within + day + between))
    assert list(fit.icc().level) == ["day", "between"]
    assert fit.network("day_temporal").est.item() == pytest.approx(est["day", "~"])
    standardized = fit.estimates(standardized=True).set_index(["level", "op"]).std_all
    assert standardized["day", "~~"] == pytest.approx(1 - est["day", "~"] ** 2)


def test_simulation_keeps_the_day_level(fit):
    estimated = fit.estimates().query("level == 'day' and free")
    again = dynsem.fit(THREE_LEVELS, fit.simulate(seed=1), **KEYS)
    recovers(
        again, dict(zip(estimated.lhs + " " + estimated.op + " " + estimated.rhs, estimated.est, strict=True)), "day"
    )

    text = "level: 1; y ~ 0.3*y[-1]; y ~~ 1*y; level: 2; y ~ 0.5*y[-1] + 0.4*sleep; y ~~ 0.64*y; level: 3; y ~~ 1*y"
    designed = dynsem.simulate(text, subjects=60, days=12, occasions=5, seed=1)
    recovers(dynsem.fit(THREE_LEVELS, designed, subject="id", day="day", time="time"), OF_DAYS, "day")


def test_a_saved_fit_keeps_the_day_level(fit, tmp_path):
    fit.save(tmp_path / "days.dynsem")
    loaded = dynsem.load(tmp_path / "days.dynsem")
    assert loaded.summary(standardized=True) == fit.summary(standardized=True)
    pd.testing.assert_frame_equal(loaded.random_effects("day"), fit.random_effects("day"))


def test_a_note_shows_the_lines_to_add():
    data = good_and_bad_days(subjects=150, beeps=8)
    (note,) = dynsem.fit(TWO_LEVELS, data, **KEYS).notes
    assert not dynsem.fit(TWO_LEVELS + note[note.index("\n") :], data, **KEYS).notes
    assert not dynsem.fit(TWO_LEVELS, good_and_bad_days(day_sd=0), **KEYS).notes


def test_describe_finds_the_days_share():
    rng = np.random.default_rng(0)
    data = good_and_bad_days(subjects=100)
    data["y"] = 2 * rng.normal(size=1200).repeat(5) + rng.normal(size=len(data))
    described = dynsem.describe(with_missed(data, 0.3, "y"), "y", **KEYS).variables.loc["y"]
    assert (described.sd_day, described.icc_day) == pytest.approx((2, 0.8), rel=0.06)


@pytest.mark.parametrize(
    ("day", "options", "message"),
    [
        ("y ~~ y", {"day": None, "time": None}, "Pass day="),
        ("y ~ beep", {}, "varies within day 0 of subject 0"),
        ("y ~ y[-1]", {"day": "label"}, "how far apart"),
        ("y ~ 1*y[-1]", {}, "nonstationary"),
        ("y ~ rv(b)*sleep", {}, "belongs at the within level"),
        ("d(y) ~ y", {}, "not both|steps of a day"),
        ("y ~~ y", {"initial": "diffuse"}, "diffuse start"),
        ("y ~ sleep", {"estimator": "REML"}, "REML cannot"),
        ("y ~~ sleep; level: within; y ~ sleep", {}, "two different values of 'sleep'"),
    ],
)
def test_refusals(day, options, message):
    data = good_and_bad_days(subjects=5).assign(label=lambda d: "d" + d.day.astype(str))
    with pytest.raises(dynsem.DynsemError, match=message):
        dynsem.fit(f"{TWO_LEVELS}\nlevel: day\n{day}", data, **KEYS | options)


def test_methods_that_would_leave_the_days_out_refuse(fit):
    for method in (fit.breaks, fit.outliers, fit.press):
        with pytest.raises(dynsem.DynsemError, match="day level"):
            method()


def test_short_days_start_near_their_lag():
    """Centred on their days' means, three beeps would have a lag near -0.5 whatever their own."""
    fit = at_start(THREE_LEVELS, good_and_bad_days(beeps=3, day_sd=0.3), **KEYS)
    assert abs(fit.estimates().query("level == 'within' and op == '~'").est.item() - 0.3) < 0.4
