"""The day level's own test, on studies simulated with numpy alone."""

import numpy as np
import pytest

import dynsem
from benchmarks.overall_studies import Study
from dynsem.inference.overall.slopes import groups_of

STUDY = Study(0.3, 24, 60, 3, day_sd=0.7, evening=True)
DATA = STUDY.data(np.random.default_rng(0))
OF_DAYS = ["chisq_day", "df_day", "tli_day", "srmr_day"]
WITH_DAYS = "level: within; f ~ f[-1]; g ~ g[-1]; f ~~ g; level: day; {}; level: between; f ~~ g"

pytestmark = pytest.mark.filterwarnings("error::dynsem.DynsemWarning")


@pytest.fixture(scope="module")
def fit():
    return dynsem.fit(STUDY.model, DATA, **STUDY.options)


def test_the_three_levels_add_up_to_the_whole(fit):
    measures = fit.fit_measures()
    for name in ("chisq", "df"):
        assert measures[name] == pytest.approx(
            measures[[f"{name}_{level}" for level in ("within", "day", "between")]].sum()
        )

    # Within: 3 products at lag 0 and 4 at each of two lags, less 8 parameters.
    # Days: 9 products at each of three lags, 4 moments of e, and 3 with the weekend, less 6 parameters.
    assert (measures["df_within"], measures["df_day"]) == (3 + 8 - 8, 27 + 4 + 3 - 6)


def test_the_srmr_of_each_lower_level_is_that_of_its_residual_correlations(fit):
    measures = fit.fit_measures()
    for level, rows in fit.residual_correlations().dropna().groupby("level"):
        assert measures[f"srmr_{level}"] == pytest.approx(np.sqrt(np.average(rows.residual**2, weights=rows.n)))
    assert measures["srmr"] == measures["srmr_within"]


def test_the_day_levels_baseline_is_the_model_with_unrelated_days():
    data = Study(0.3, 48, 60, 6, day_sd=0.7).data(np.random.default_rng(0))
    model, unrelated = (
        dynsem.fit(WITH_DAYS.format(days), data, **STUDY.options) for days in ("f ~ f[-1]; f ~~ g", "f ~~ 0*g")
    )
    m = model.fit_measures()

    # 4 products at each of three lags, and the covariance on one day
    baseline_excess = m.chisq_day + 2 * (model.loglik - unrelated.loglik) - 13
    assert m.df_day == 11
    assert m.cfi_day == pytest.approx(1 - (m.chisq_day - 11) / baseline_excess, abs=1e-4)
    assert m.tli_day == pytest.approx(1 - (m.chisq_day - 11) / 11 / (baseline_excess / 13), abs=1e-4)
    assert m.cfi_day < 0.9 < 0.99 < m.cfi_within


def test_the_whole_baseline_has_a_variance_at_each_level(fit):
    text = "level: within; f ~~ 0*g; level: day; f ~~ 0*g + 0*e; g ~~ 0*e; level: between; f ~~ 0*g"
    baseline = dynsem.fit(text, DATA, **STUDY.options)
    m = fit.fit_measures()

    # The subjects' means have a flat prior in the one ratio, and a fitted one in the other.
    assert m.baseline_chisq - m.chisq == pytest.approx(2 * (fit.loglik - baseline.loglik), rel=0.05)
    assert m.baseline_df - m.df == m.npar - baseline.fit_measures("npar").item()


def test_constraints_between_levels_do_not_stop_the_baseline():
    days = "f ~ {}*f[-1]; g ~ g[-1]; f ~~ g"
    texts = [WITH_DAYS.format(days.format(label)).replace("f ~ f[-1]", "f ~ a*f[-1]") for label in "ab"]
    labelled, constrained = (
        dynsem.fit(text, DATA, **STUDY.options).fit_measures(["df_day", "tli_day"])
        for text in (texts[0], f"{texts[1]}; d := a - b; d == 0")
    )
    np.testing.assert_allclose(constrained, labelled, atol=0.03)


def test_a_missing_covariance_of_days_is_laid_on_the_day_level():
    data = Study(0.3, 84, 150, 6, day_sd=0.7).data(np.random.default_rng(0))
    fit = dynsem.fit(WITH_DAYS.format("f ~ f[-1]; g ~ g[-1]; f ~~ 0*g"), data, **STUDY.options)
    measures = fit.fit_measures()

    assert (measures["df_within"], measures["df_day"]) == (3 + 12 - 8, 12 - 2 + 1)
    assert measures["pvalue_day"] < 0.001 and measures["pvalue_within"] > 0.05
    assert fit.misfit().iloc[0][["level", "lhs", "rhs", "lag"]].tolist() == ["day", "f", "g", 0]


def test_day_parameters_that_groups_share_are_tested_at_the_day_level():
    options = STUDY.options | {"group": "half"}
    free, tied = (
        dynsem.fit(WITH_DAYS.format(days), DATA, **options).fit_measures(["df_within", "df_day"])
        for days in ("f ~ f[-1]; f ~~ g", "f ~ c(a, a)*f[-1]; f ~~ c(b, b)*g")
    )
    assert (tied - free).tolist() == [0, 2]


def test_it_does_not_depend_on_the_units(fit):
    rescaled = dynsem.fit(STUDY.model, DATA.assign(f=10 * DATA.f + 50, e=DATA.e / 3 - 2), **STUDY.options)
    np.testing.assert_allclose(rescaled.fit_measures(OF_DAYS), fit.fit_measures(OF_DAYS), rtol=1e-3)


def test_a_missing_lag_of_days_is_found_and_named():
    study = Study(0.3, 60, 60, 6, day_sd=0.7)
    model = "level: within; f ~ f[-1]; level: day; f ~~ f; level: between; f ~~ f"
    fit = dynsem.fit(model, study.data(np.random.default_rng(0)), **study.options)

    assert fit.fit_measures("pvalue_day").item() < 0.001 < fit.fit_measures("pvalue_within").item()
    assert "f with f[-1] between days" in " ".join(fit.summary().split())


def test_a_missing_effect_of_a_day_regressor_is_named():
    data = DATA.eval("g = g + 0.5*weekend")
    fit = dynsem.fit(STUDY.model, data, **STUDY.options)
    assert fit.misfit().iloc[0][["level", "lhs", "rhs"]].tolist() == ["day", "g", "weekend"]


def test_misfit_within_days_is_not_laid_on_the_day_level():
    study = Study(0.8, 60, 150, 6, day_sd=0.7, noise=0.7)
    model = "level: within; f ~ f[-1]; level: day; f ~ f[-1]; level: between; f ~~ f"
    measures = dynsem.fit(model, study.data(np.random.default_rng(0)), **study.options).fit_measures()

    assert (measures["df_within"], measures["df_day"]) == (1, 2)
    assert measures["pvalue_within"] < 0.05 < measures["pvalue_day"]


def test_under_the_model_the_moments_of_all_levels_are_standard_and_uncorrelated():
    """At the true values, over many groups that are each a study. A regressor fixed at 0 would be left out."""
    n_studies = 200
    study = Study(0.3, 18, 8 * n_studies, 3, day_sd=0.7, evening=True)
    data = study.data(np.random.default_rng(1))
    data = data.assign(study=data.id // 8, weekend=1 * (data.day > 3))
    truth = """
    level: within;  f ~ 0.3*f[-1] + 1e-9*x; f ~~ 0.91*f
    level: day;     f ~ 0.5*f[-1]; f ~~ 0.3675*f; e ~ (0.5/0.7)*f + 0*1; e ~~ 1*e; f ~ 1e-9*weekend
    level: between; f ~ 3*1; f ~~ 1*f
    """
    fit = dynsem.fit(truth, data, group="study", **study.options)
    moments = np.array([group.values for group in groups_of(fit._solution, lags=1, robust=False)])

    error = 1 / np.sqrt(n_studies)
    assert moments.shape[1] == (2 + 2) + (7 + 2) + 2
    assert np.abs(moments.mean(axis=0)).max() < 3.5 * error
    assert np.abs(np.cov(moments.T) - np.eye(moments.shape[1])).max() < 5 * error
