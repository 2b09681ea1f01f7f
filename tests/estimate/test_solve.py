import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import dynsem
from tests.oracle import log_density, rows_by_name

pytestmark = pytest.mark.filterwarnings("ignore::dynsem.DynsemWarning")

KEYS = {"subject": "id", "day": "day", "time": "beep"}
MOOD = "f =~ happy + relaxed + satisfied; f ~ f[-1] + stress"
TWO = f"level: 1; {MOOD}; level: 2; t =~ happy + relaxed + satisfied; t ~ neuroticism"


@pytest.fixture(scope="module")
def diary():
    return dynsem.datasets.load("diary").query("id <= 25")


@pytest.fixture(scope="module")
def pupils():
    return dynsem.datasets.load("holzinger")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (MOOD, {}),
        (MOOD, {"std_lv": True, "group": "arm", "group_equal": "loadings"}),
        (TWO, {}),
        ("happy + relaxed ~ happy[-1] + relaxed[-1] + stress", {}),
        ("happy + relaxed ~ happy[-1] + relaxed[-1] + stress", {"initial": "diffuse"}),
        ("f =~ relaxed + satisfied; f ~ f[-1] + happy[-1]; happy ~ happy[-1] + stress", {}),
        ("d(happy) + d(relaxed) ~ happy + relaxed + stress", {}),
        ("k :: spline(1, per=all); happy ~ k + stress", {}),
    ],
)
@pytest.mark.parametrize(
    ("column", "times", "plus"), [("happy", 1e4, 0), ("happy", 1, 1e6), ("relaxed", 1e-5, 0), ("stress", 1e3, 1e6)]
)
def test_units_change_nothing_but_the_scale(diary, text, options, column, times, plus):
    plain = dynsem.fit(text, diary, **KEYS, **options)
    moved = dynsem.fit(text, diary.assign(**{column: diary[column] * times + plus}), **KEYS, **options)
    assert moved.converged and not moved._solution.problems
    if not plain._solution.counts.diffuse:
        count = diary[column].count() * (column != "stress" and column in text)
        assert moved.loglik == pytest.approx(plain.loglik - count * np.log(times), abs=1e-5)
    slopes = plain.estimates().op != "~1"
    np.testing.assert_allclose(moved.estimates().z[slopes], plain.estimates().z[slopes], rtol=2e-3, atol=1e-3)


def test_a_variance_ends_exactly_on_its_bound():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.multivariate_normal([0] * 3, [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]], 300), columns=list("abc")
    )
    fit, fixed = dynsem.fit("f =~ a + b + c", data), dynsem.fit("f =~ a + b + c; a ~~ 0*a", data)
    row = rows_by_name(fit).loc["a ~~ a"]
    assert fit.converged and row.est == 0 and np.isnan(row.se) and "'a' is at its lower bound, 0" in fit.notes[0]
    np.testing.assert_allclose(rows_by_name(fit).se["f =~ b"], rows_by_name(fixed).se["f =~ b"], rtol=1e-3)


@pytest.mark.parametrize("std_lv", [False, True])
def test_a_correlation_stops_at_one(std_lv):
    r = np.where(np.eye(4), 1, 0.5 - 0.15 * np.kron(np.eye(2), np.ones((2, 2))))
    data = pd.DataFrame(np.random.default_rng(0).multivariate_normal([0] * 4, r, 400), columns=list("abcd"))
    fit = dynsem.fit("f =~ a + b; g =~ c + d", data, std_lv=std_lv)
    one = dynsem.fit("f =~ a + b + c + d", data, std_lv=std_lv)
    assert fit.converged and "is singular" in fit.notes[0] and len(fit.notes) == 1
    assert fit.loglik == pytest.approx(one.loglik, abs=1e-6)
    assert abs(np.linalg.eigvalsh(fit.matrices()["Q"])[0]) < 1e-10
    assert rows_by_name(fit).se["f =~ b"] == pytest.approx(rows_by_name(one).se["f =~ b"], rel=2e-3)


@pytest.mark.parametrize(
    ("constraint", "function", "kind"),
    [
        ("a == 2*b + 0.1", lambda a, b: a - 2 * b - 0.1, "eq"),
        ("a == b^2", lambda a, b: a - b**2, "eq"),
        ("s := a*b; s == 0.1", lambda a, b: a * b - 0.1, "eq"),
        ("a^2 + b^2 < 0.1", lambda a, b: 0.1 - a**2 - b**2, "ineq"),
        ("a > b", lambda a, b: a - b, "ineq"),
        ("a < b", lambda a, b: b - a, "ineq"),
        ("2*a > 1", lambda a, b: 2 * a - 1, "ineq"),
    ],
)
def test_constraints_agree_with_slsqp(pupils, constraint, function, kind):
    fit = dynsem.fit(f"x1 ~ a*x2 + b*x3; {constraint}", pupils)
    y, X = pupils.x1 - pupils.x1.mean(), pupils[["x2", "x3"]] - pupils[["x2", "x3"]].mean()
    limit = {"type": kind, "fun": lambda v: function(*v)}
    peer = minimize(lambda v: np.mean((y - X @ v) ** 2), [0.3, 0.3], constraints=limit, method="SLSQP", tol=1e-14)
    rows = rows_by_name(fit).loc[["x1 ~ x2", "x1 ~ x3"]]
    assert fit.converged and fit.n_params == 4 - (kind == "eq")
    np.testing.assert_allclose(rows.est, peer.x, atol=1e-5)
    assert fit.loglik == pytest.approx(log_density(y - X @ peer.x, peer.fun * np.eye(len(y))), abs=1e-5)
    assert abs(function(*rows.est)) < 1e-10 or kind == "ineq" and not fit.notes


def test_errors_under_a_nonlinear_constraint_equal_lavaans(pupils):
    rows = rows_by_name(dynsem.fit("f =~ x1 + a*x2 + b*x3; a == b^2", pupils))
    # From lavaan 0.6-14, with observed information.
    np.testing.assert_allclose(
        rows.loc[["f =~ x2", "f =~ x3"], ["est", "se"]], [[0.768, 0.146], [0.877, 0.084]], atol=6e-4
    )


def test_an_unidentified_model_names_the_parameters(pupils):
    with pytest.warns(dynsem.DynsemWarning, match="not identified"):
        fit = dynsem.fit("f =~ NA*x1 + x2 + x3; g =~ x4 + x5 + x6; f ~~ 0*g", pupils)
    assert "'f =~ x1', 'f =~ x2', 'f =~ x3' and 'f ~~ f'" in fit.notes[0] and "NOT IDENTIFIED" in fit.summary()
    errors = rows_by_name(fit).se
    assert list(errors.index[errors.isna()]) == ["f =~ x1", "f =~ x2", "f =~ x3", "f ~~ f"]
    assert "not identified" in dynsem.fit("f =~ x1 + x2", pupils, se="none").notes[0]


def test_a_failed_fit_does_not_look_like_a_good_one(diary, pupils):
    with pytest.warns(dynsem.DynsemWarning, match="did not converge in 2 iterations"):
        fit = dynsem.fit(MOOD, diary, **KEYS, max_iter=2)
    assert not fit.converged and "NOT converge" in fit.summary() and "NOT CONVERGED" in repr(fit)
    assert fit.estimates().query("free").se.isna().all()
    assert not dynsem.fit("x1 ~ a*x2 + b*x3; a^2 + b^2 == -1", pupils).converged
    assert not dynsem.fit("x1 ~ x2 + x3", pupils.assign(x1=pupils.x2 - 2 * pupils.x3)).converged


def test_a_random_walk_draws_a_note():
    walk = pd.DataFrame({"y": np.random.default_rng(3).normal(size=200).cumsum()})
    assert "unit root" in dynsem.fit("y ~ y[-1]", walk).notes[0]
    assert not dynsem.fit("y ~ y[-1]", walk.diff().dropna()).notes


def test_more_starts_leave_a_local_maximum():
    t = np.arange(150.0)
    data = pd.DataFrame({"y": np.sin(t) + 0.5 * np.sin(0.6 * t) + np.random.default_rng(0).normal(0, 0.3, 150)})
    text = "k :: cycle(start=10.5); y ~ k + 1; k ~~ 0*k"
    few, many = (dynsem.fit(text, data, starts=n, seed=1) for n in (1, 40))
    assert rows_by_name(many).est["k :: period"] == pytest.approx(2 * np.pi, abs=0.02)
    assert many.loglik >= few.loglik and any("local maxima" in note for note in many.notes)
    assert dynsem.fit(text.replace("start=10.5", ""), data).loglik == pytest.approx(many.loglik, abs=1e-6)


def test_feedback_loops_and_poor_starts_converge(pupils):
    loop = dynsem.fit("x1 ~ x4 + x2; x4 ~ x1 + x5; x1 ~~ x4", pupils)
    assert loop.loglik == pytest.approx(dynsem.fit("x1 + x4 ~ x2 + x5", pupils).loglik, abs=1e-6)
    lake = dynsem.datasets.load("lake_huron")
    poor = dynsem.fit("depth ~ start(1.5)*depth[-1]; depth ~~ start(500)*depth", lake)
    assert poor.converged and poor.loglik == pytest.approx(dynsem.fit("depth ~ depth[-1]", lake).loglik, abs=1e-6)


def test_many_groups_equal_their_separate_fits(diary):
    text = "happy + relaxed ~ happy[-1] + relaxed[-1]"
    fit = dynsem.fit(text, diary, **KEYS, group="id")
    each = [dynsem.fit(text, own, **KEYS) for _, own in diary.groupby("id")]
    assert fit.loglik == pytest.approx(sum(one.loglik for one in each), abs=1e-5)
    np.testing.assert_allclose(fit.estimates().se, pd.concat([one.estimates() for one in each]).se, rtol=2e-3)


def test_a_boundary_among_many_groups_says_that_one_start_was_tried(diary):
    text = "happy ~ c(" + ", ".join(f"b{k}" for k in range(25)) + ")*happy[-1]; b0 > 0.9"
    one, more = (dynsem.fit(text, diary, **KEYS, group="id", starts=n) for n in (1, 2))
    assert "only one start was" in " ".join(one.notes) and "only one start was" not in " ".join(more.notes)


def test_threads_change_nothing(diary):
    everyone = dynsem.datasets.load("diary")
    one, two = (dynsem.fit(MOOD, everyone, **KEYS, n_jobs=n).estimates() for n in (1, 2))
    np.testing.assert_allclose(one.est, two.est, rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1 ~ 1.2*x1[-1] + 0*x2 + a*x2[-1]; x2 ~ 1.3*x2[-1] + b*x1[-1]; a == 0.1; b > 0", "stationary"),
        ("x1 ~ 1*x2; x2 ~ 1*x1", "loop"),
        ("f =~ x1 + x2; x1 ~~ 0*x1; x2 ~~ 0*x2", "no variance"),
    ],
)
def test_an_impossible_model_says_why(pupils, text, message):
    with pytest.raises(dynsem.DynsemError, match=message):
        dynsem.fit(text, pupils, initial="stationary")
