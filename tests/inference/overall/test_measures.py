"""The overall fit from the public interface, on studies simulated with numpy alone."""

import functools

import numpy as np
import pytest
from scipy import stats

import dynsem
from benchmarks.overall_studies import Study
from dynsem.inference.overall import scope
from dynsem.inference.overall.sample_moments import SampleMoments
from dynsem.model.levels import Level

SERIES = Study(0.5, 300, regressor=True)
DIARY = Study(0.5, 18, 30, 6, regressor=True)
KEYS = {"subject": "id", "day": "day", "time": "time", "se": "none"}
WITHIN = "level: within\n f ~ f[-1] + x; g ~ g[-1]; f ~~ g\n"
BETWEEN = "level: between\n f ~~ g\n"
TEST = ["chisq", "df"]


@functools.cache
def data_of(study, seed=0):
    return study.data(np.random.default_rng(seed))


def fit_of(study, seed=0, **options):
    return dynsem.fit(study.model, data_of(study, seed), **(study.options | options))


def words(fit):
    return " ".join(fit.summary().split())


def test_true_models_give_uniform_p_values():
    study = Study(0.8, 100, scattered=True)
    pvalues = [fit_of(study, seed).fit_measures("pvalue").item() for seed in range(60)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_the_indices_follow_from_the_chi_squares():
    m = fit_of(SERIES._replace(cross_lag=0.4)).fit_measures()
    excess, baseline_excess = m.chisq - m.df, m.baseline_chisq - m.baseline_df

    assert (m.lags, m.df) == (3, 2 + 3 + 3 * 4 + 2 * 4 - 8)
    assert m.pvalue == pytest.approx(stats.chi2.sf(m.chisq, m.df))
    assert m.cfi == pytest.approx(1 - excess / baseline_excess)
    assert m.tli == pytest.approx(1 - excess / m.df / (baseline_excess / m.baseline_df))
    assert m.rmsea == pytest.approx(np.sqrt(excess / m.df / m.ntotal))
    assert stats.ncx2.cdf(m.chisq, m.df, m.rmsea_ci_upper**2 * m.df * m.ntotal) == pytest.approx(0.05)


def test_order_units_and_continuous_time_change_nothing():
    data = data_of(SERIES)
    expected = dynsem.fit("f ~ f[-1] + x; g ~ g[-1]; f ~~ g", data).fit_measures([*TEST, "cfi"])

    rescaled = data.assign(f=1e3 * data.f + 1e6, g=-data.g / 100, x=data.x + 50)
    for model, table in ("g ~ g[-1]; f ~ x + f[-1]; g ~~ f", rescaled), ("d(f) ~ f + x; d(g) ~ g; d(f) ~~ d(g)", data):
        found = dynsem.fit(model, table, time="time").fit_measures([*TEST, "cfi"])
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_groups_that_share_nothing_add_up():
    data = data_of(DIARY)
    whole = dynsem.fit(DIARY.model, data, group="half", **KEYS).fit_measures(TEST)
    parts = [dynsem.fit(DIARY.model, half, **KEYS).fit_measures(TEST) for _, half in data.groupby("half")]
    np.testing.assert_allclose(whole, sum(parts), rtol=1e-2)


def test_each_level_carries_its_own_misfit():
    data = data_of(DIARY).assign(g=lambda data: data.g + 2 * data.groupby("id").f.transform("mean"))
    fit = dynsem.fit(WITHIN + "level: between\n f ~~ 0*g", data, **KEYS)
    m = fit.fit_measures()

    assert m.pvalue_between < 0.001 < 0.05 < m.pvalue_within
    assert (m.chisq_within + m.chisq_between, m.df_within + m.df_between) == pytest.approx((m.chisq, m.df))
    assert "Largest misfit f with g between subjects" in words(fit)


@pytest.mark.parametrize(
    ("flaw", "moment"),
    [({"cross_lag": 0.4}, ["g", "~~", "f", 1]), ({"late_effect": 0.4}, ["f", "~", "x", 1])],
)
def test_the_largest_misfit_is_the_omitted_path(flaw, moment):
    fit = fit_of(DIARY._replace(**flaw))

    assert fit.fit_measures("pvalue").item() < 0.001
    assert fit.misfit().loc[0, ["lhs", "op", "rhs", "lag"]].tolist() == moment
    assert f"Largest misfit {moment[0]} with {moment[2]}[-1] (z = " in words(fit)


def test_a_trend_is_not_tested_again_at_each_lag():
    fit = dynsem.fit("g ~ g[-1] + trend", data_of(SERIES).assign(trend=np.arange(300.0)))
    assert fit.fit_measures("df").item() == 2


def test_a_model_without_lags_keeps_its_own_test_unless_lags_are_asked_for():
    fit = dynsem.fit("f ~~ g", data_of(SERIES).dropna())

    assert "Overall fit" not in fit.summary()
    assert fit.fit_measures("df").item() == 0
    assert fit.fit_measures(["df", "pvalue"], lags=2).tolist() == pytest.approx([8, 0])


def test_robust_indices_rest_on_the_excess_over_the_statistics_own_mean():
    fit = fit_of(Study(0.5, 400, shape="skewed", cross_lag=0.4))
    m = fit.fit_measures()
    excess = m.chisq - m.chisq_scaling_factor * m.df

    assert m.rmsea_robust == pytest.approx(np.sqrt(excess / m.df / m.ntotal))
    assert m.cfi_robust == pytest.approx(1 - excess / (m.baseline_chisq - m.chisq_scaling_factor * m.baseline_df))
    assert f"scaled chi-square {m.chisq_scaled:.3f}" in words(fit)
    assert f"RMSEA {m.rmsea_robust:.3f}" in words(fit)


def test_too_many_moments_get_a_caution_whose_remedy_works():
    fit = fit_of(Study(0.5, 60))
    with pytest.warns(dynsem.DynsemWarning, match="few for so many moments.*bootstrap"):
        fit.fit_measures(lags=20)
    assert 0 < fit.fit_measures(lags=20, bootstrap=19, seed=1, n_jobs=1).pvalue_bootstrap <= 1

    persons = dynsem.fit("f ~ f[-1]; g ~ g[-1]; f ~~ g", data_of(Study(0.5, 25, 20)), subject="id", group="id")
    assert "few for so many moments" in words(persons)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ("d(f) ~ f + f:x", "change with a regressor"),
        ("c :: exponential(per=all); f ~ 1*c + f[-1]", "share a curve"),
        ("f ~ 1*f[-1]", "unit circle"),
        ("level: within\n f ~ rv(phi)*f[-1]\nlevel: between\n f ~~ phi", "bootstrap=500"),
        ("level: within\n f ~ f[-1]; g ~ g[-1]; f ~~ rv(r)*g\n" + BETWEEN, "or correlation"),
    ],
)
@pytest.mark.filterwarnings("ignore::dynsem.DynsemWarning")
def test_a_model_without_a_test_says_why(model, reason):
    fit = dynsem.fit(model, data_of(DIARY), **KEYS)

    assert reason in words(fit)
    for method in (fit.misfit, functools.partial(fit.fit_measures, "cfi")):
        with pytest.raises(dynsem.DynsemError, match=reason):
            method()


@pytest.mark.parametrize("lags", [-1, 1.5, [1, 2], 10**6])
def test_bad_lags_are_refused(lags):
    with pytest.raises(dynsem.DynsemError, match="lags"):
        fit_of(SERIES).fit_measures(lags=lags)


def test_the_bootstrap_finds_an_omitted_lag_between_ordinal_columns_and_repeats():
    fit = fit_of(Study(0.3, 200, ordinal=True, cross_lag=0.6))
    first, again = (fit.fit_measures("pvalue_bootstrap", bootstrap=49, seed=1, n_jobs=1).item() for _ in range(2))

    assert first == again == 1 / 50
    with pytest.raises(dynsem.DynsemError, match="at least 41 replicates"):
        fit.fit_measures(bootstrap=20)


def test_a_costly_test_is_left_out_of_the_summary(monkeypatch):
    monkeypatch.setattr(scope, "_CHEAP", 0)
    fit = fit_of(SERIES)

    assert "left out to save time" in words(fit)
    assert fit.fit_measures("df").item() == 17


def test_a_fit_saved_without_data_keeps_the_summarys_test(tmp_path):
    fit = fit_of(SERIES)
    fit.save(tmp_path / "fit.dynsem", include_data=False)

    chisq = f"chi-square {fit.fit_measures('chisq').item():.3f} on 17 df"
    assert chisq in words(dynsem.load(tmp_path / "fit.dynsem"))


def test_each_rung_of_a_ladder_has_its_fits_measures():
    data = data_of(Study(0.5, 300, items=True)).assign(id=np.arange(300) // 150)
    ladder = dynsem.invariance("F =~ f1 + f2 + f3; F ~ F[-1]", data, subject="id", time="time", group="id")

    names = ["chisq", "df", "cfi", "rmsea", "srmr"]
    for rung, row in ladder.set_index("rung").iterrows():
        np.testing.assert_allclose(row[names].astype(float), ladder.fits[rung].fit_measures(names))


def test_one_subject_who_explodes_hardly_moves_the_bootstraps_correlations():
    study = Study(0.3, 24, 30, 6)
    data = data_of(study)
    exploded = data.assign(f=data.f.where(data.id > 0, 10 * 2.0**data.time))

    solutions = [dynsem.fit(study.model, table, **study.options)._result.solution for table in (data, exploded)]
    moments = SampleMoments(solutions[0], lags=2)
    within = [level == Level.WITHIN for level in moments.levels]
    before, after = (moments(solution.panel)[within] for solution in solutions)
    np.testing.assert_allclose(after, before, atol=0.15)


def test_moderated_lags_are_tested():
    study = Study(0.3, 48, 30, 6, regressor=True, moderated=True)
    true, wrong = (fit_of(each).fit_measures() for each in (study, study._replace(cross_lag=0.25)))

    # 15 products, and 2 with the regressor at each of four lags, less 7 parameters
    assert true.df_within == 15 + 8 - 7
    assert wrong.pvalue < 0.001 and true.pvalue > 0.05
