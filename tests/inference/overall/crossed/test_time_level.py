"""The overall fit of models with a time level, on studies simulated with numpy alone."""

import numpy as np
import pandas as pd
import pytest

import dynsem
from benchmarks.overall_studies import Study
from dynsem.inference.overall.slopes import groups_of

STUDY = Study(0.3, 40, 30, 5, time_sd=0.5)
DATA = STUDY.data(np.random.default_rng(0))
LEVELS = ("within", "time", "between")

pytestmark = pytest.mark.filterwarnings("error::dynsem.DynsemWarning")


def fit_of(study, model=None):
    return dynsem.fit(model or study.model, study.data(np.random.default_rng(0)), **study.options)


@pytest.fixture(scope="module")
def fit():
    return fit_of(STUDY)


def test_each_level_has_all_measures_and_they_add_up(fit):
    measures = fit.fit_measures()
    names = ("chisq", "df", "pvalue", "cfi", "tli", "rmsea", "rmsea_ci_lower", "rmsea_ci_upper", "srmr")
    assert {f"{name}_{level}" for name in names for level in LEVELS} <= set(measures.index)
    assert measures["chisq"] == pytest.approx(sum(measures[f"chisq_{level}"] for level in LEVELS))

    # Within: 3 products at lag 0 and 4 at each of three lags, less 5 parameters.
    # Time: as many products, and 2 with the news at each of four lags, less 4 parameters.
    assert [measures[f"df_{level}"] for level in LEVELS] == [15 - 5, 15 + 8 - 4, 0]
    assert f"time chi-square {measures['chisq_time']:.3f} on 19 df" in " ".join(fit.summary().split())


def test_it_depends_neither_on_units_nor_on_the_order_of_subjects(fit):
    other = DATA.assign(f=10 * DATA.f + 50, news=3 - 2 * DATA.news, id=-DATA.id)
    measures, expected = dynsem.fit(STUDY.model, other, **STUDY.options).fit_measures(), fit.fit_measures()
    names = [f"{name}_{level}" for name in ("chisq", "tli", "srmr") for level in ("within", "time")]
    np.testing.assert_allclose(measures[names], expected[names], rtol=5e-3)


def test_a_saved_fit_has_the_same_test(fit, tmp_path):
    fit.save(tmp_path / "fit.dynsem")
    np.testing.assert_allclose(dynsem.load(tmp_path / "fit.dynsem").fit_measures(), fit.fit_measures(), atol=1e-6)


def test_the_baseline_is_near_the_model_with_variances_alone(fit):
    text = "level: within; f ~~ 0*g; level: time; f ~~ 0*g; level: between; f ~~ 0*g"
    baseline, m = dynsem.fit(text, DATA, **STUDY.options), fit.fit_measures()

    assert m.baseline_chisq - m.chisq == pytest.approx(2 * (fit.loglik - baseline.loglik), rel=0.05)
    assert m.baseline_df - m.df == m.npar - baseline.fit_measures("npar").item()


@pytest.mark.parametrize(
    ("flaw", "level", "largest"),
    [
        ({"cross_lag": 0.4}, "within", {"g f"}),
        ({"time_inertia": 0.9}, "time", {"f f", "g g"}),
    ],
)
def test_misfit_is_laid_on_its_own_level(flaw, level, largest):
    wrong = fit_of(STUDY._replace(occasions=80, **flaw))
    pvalues = {each: wrong.fit_measures(f"pvalue_{each}").item() for each in ("within", "time")}

    assert pvalues.pop(level) < 0.001 and min(pvalues.values()) > 0.05
    first = wrong.misfit().iloc[0]
    assert (first.level, first.lag) == (level, 1) and f"{first.lhs} {first.rhs}" in largest


def test_a_late_effect_of_the_news_is_named():
    yesterday = DATA.groupby(["id", "day"]).news.shift(fill_value=0)
    wrong = dynsem.fit(STUDY.model, DATA.assign(g=DATA.g + 1.5 * yesterday), **STUDY.options)
    assert "g with news[-1] over shared occasions" in " ".join(wrong.summary().split())


def test_a_regressor_of_the_within_level_that_all_share_is_tested_at_the_time_level():
    data = DATA.assign(late=1 * (DATA.day > 3)).eval("g = g + 2*late")
    wrong = dynsem.fit(STUDY.model.replace("f ~ f[-1]", "f ~ f[-1] + late"), data, **STUDY.options)
    assert wrong.misfit().iloc[0][["level", "lhs", "rhs"]].tolist() == ["time", "g", "late"]


@pytest.mark.parametrize(
    ("model", "options", "dfs"),
    [
        ("level: within; f ~ f[-1]; level: time; f ~~ f", {}, {"within": 2, "time": 3}),
        ("level: within; d(f) ~ f; level: time; f ~~ f; level: between; f ~~ f", {}, {"within": 2, "time": 3}),
        ("level: within; f ~ f[-1]; level: time; news ~~ news; level: between; f ~~ f", {}, {"within": 2, "time": 3}),
        ("level: within; f ~ f[-1]; level: time; f ~~ f", {"initial": "diffuse"}, {"within": 2, "time": 3}),
        ("level: within; f ~ f[-1] + news; level: time; f ~~ f", {}, {"within": 2, "time": 3 + 3}),
        ("level: within; f ~ f[-1]; level: day; f ~ day; level: time; f ~~ f", {}, {"within": 1, "day": 3, "time": 3}),
        ("level: within; f ~ f[-1]; level: time; f ~~ c(a, a)*f", {"group": "half"}, {"within": 4, "time": 7}),
        ("level: within; f ~ f[-1]; level: day; f ~~ f; level: time; f ~~ f", {}, {"within": 1, "day": 3, "time": 3}),
    ],
)
def test_other_kinds_of_time_level_count_their_moments(model, options, dfs):
    measures = dynsem.fit(model, DATA, **STUDY.options, **options).fit_measures()
    assert {level: measures[f"df_{level}"] for level in dfs} == dfs


def test_under_the_model_the_moments_of_all_levels_are_standard_and_uncorrelated():
    """At the true values, over many groups that are each a study of 5 subjects."""
    n_studies = 200
    study = Study(0.3, 12, 5, 3, time_sd=0.5, day_sd=0.7)
    rng = np.random.default_rng(1)
    data = pd.concat(study.data(rng).eval(f"id = id + {5 * k}").assign(study=k) for k in range(n_studies))
    truth = """
    level: within;  g ~ 0.3*g[-1]; g ~~ 0.91*g
    level: day;     g ~ 0.5*g[-1]; g ~~ 0.3675*g
    level: time;    g ~~ 0.25*g
    level: between; g ~ 3*1; g ~~ 1*g
    """
    fit = dynsem.fit(truth, data, group="study", **study.options)
    by_study = [group.values for group in groups_of(fit._solution, lags=1, robust=False)]
    moments = np.array([values for values in by_study if len(values) == 2 + 1 + 2 + 2])

    error = 1 / np.sqrt(n_studies)
    assert len(moments) > 0.95 * n_studies
    assert np.abs(moments.mean(axis=0)).max() < 3.5 * error
    assert np.abs(np.cov(moments.T) - np.eye(moments.shape[1])).max() < 5 * error


@pytest.mark.parametrize(
    ("flaw", "model", "level"),
    [
        ({"time_sd": 0.5, "time_inertia": 0.9}, "level: time; f ~~ f", "time"),
        ({"day_sd": 1.5}, "level: day; f ~~ f", "day"),
    ],
)
def test_beside_a_random_lag_the_bootstrap_finds_a_memory_of_times_or_days(flaw, model, level):
    text = f"level: within; f ~ rv(phi)*f[-1]; {model}; level: between; f ~~ 0*phi"
    wrong = fit_of(Study(0.3, 48, 30, 4, random_inertia=0.15, **flaw), text)
    assert wrong.fit_measures(f"pvalue_bootstrap_{level}", bootstrap=39, seed=1, n_jobs=1).item() == 1 / 40
