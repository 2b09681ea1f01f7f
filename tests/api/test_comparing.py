import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dynsem
from dynsem import DynsemError, DynsemWarning, datasets
from dynsem.cli import main
from dynsem.inference.testing.refits import start_from

LAVAAN = json.loads((Path(__file__).parents[1] / "reference" / "assessing.json").read_text())
THREE = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
FIRST = ["loadings", "intercepts", "residuals"]
HOLZINGER, HURON, SLEEP = map(datasets.load, ("holzinger", "lake_huron", "sleep"))
MEANS = "level: 1\ny ~ x\nlevel: 2\ny ~~ y"


def series(slopes, n=150, seed=0):
    """Two variables for each person; `a` has the given autoregression, and all else is alike."""
    rng, frames = np.random.default_rng(seed), []
    for person, slope in enumerate(slopes):
        y = rng.normal(size=(n + 20, 2))
        for t in range(1, len(y)):
            y[t] += [slope * y[t - 1, 0], 0.3 * y[t - 1, 1] + 0.2 * y[t - 1, 0]]
        frames.append(pd.DataFrame(y[20:], columns=["a", "b"]).assign(id=person, arm=person % 2))
    return pd.concat(frames, ignore_index=True)


def assert_ladder(ours, name):
    theirs = pd.DataFrame(LAVAAN["ladders"][name]).rename(columns={"npar": "n_params", "logl": "loglik"}).astype(float)
    for column in [column for column in theirs if column in ours]:
        np.testing.assert_allclose(ours[column][:4], theirs[column], rtol=2e-5, atol=2e-3, err_msg=column)


@pytest.mark.parametrize(
    ("name", "options"), [("plain", {}), ("robust", {"se": "robust"}), ("std_lv", {"std_lv": True})]
)
def test_the_first_four_rungs_equal_lavaans(name, options):
    ladder = dynsem.invariance(THREE, HOLZINGER, group="school", **options)
    assert list(ladder["rung"]) == ["configural", *FIRST, "innovations"]
    assert_ladder(ladder, name)
    assert list(ladder["holds"][1:3]) == [True, False]
    assert ladder.fits["loadings"].loglik == ladder["loglik"][1]
    assert type(ladder[["rung"]]) is pd.DataFrame and "<table" in ladder._repr_html_()


def test_score_tests_equal_lavaans_and_partial_frees_the_worst():
    ladder = dynsem.invariance(THREE, HOLZINGER, group="school", rungs=FIRST, partial=True)
    theirs = pd.DataFrame(LAVAAN["score_tests"]).query("op == '~1'").set_index("lhs")["chisq"]
    ours = ladder.score_tests.query("rung == 'intercepts' and step == 1").set_index("parameter")["chisq"]
    np.testing.assert_allclose(ours[theirs.index + " ~ 1"], theirs, rtol=1e-3, atol=1e-3)
    assert list(ladder["freed"][:3]) == ["", "", "x3 ~ 1; x7 ~ 1"] and ladder["holds"][2]
    spared = dynsem.invariance(THREE, HOLZINGER, group="school", rungs=FIRST, group_partial=["x3 ~ 1", "x7 ~ 1"])
    assert_ladder(spared, "partial")
    assert ladder["loglik"][2] == pytest.approx(spared["loglik"][2], abs=1e-6)


def test_persons_who_differ_in_one_lag_are_found_out():
    data, model = series([0.0, 0.2, 0.4, 0.6, 0.1, 0.5]), "a + b ~ a[-1] + b[-1]"
    ladder = dynsem.invariance(model, data, subject="id", group="id", partial=True, alpha=0.01)
    assert list(ladder["rung"]) == ["configural", "intercepts", "dynamics", "innovations"]
    assert list(ladder["df_diff"][1:]) == [10, 15, 15] and list(ladder["freed"]) == ["", "", "a ~ a[-1]", ""]
    words = {"group_equal": ["intercepts", "dynamics"], "subject": "id", "group": "id"}
    tied, freed = (dynsem.fit(model, data, **words, group_partial=spared) for spared in (None, "a ~ a[-1]"))
    assert ladder["loglik"][2] == pytest.approx(freed.loglik, abs=1e-5)
    first = ladder.score_tests.iloc[0]
    assert first["df"] == 5 and first["chisq"] == pytest.approx(2 * (freed.loglik - tied.loglik), rel=0.1)


def test_one_group_on_a_wild_scale_does_not_spoil_the_next_start():
    data = HOLZINGER.assign(part=np.arange(301) % 3)
    data.loc[data["part"] == 2, ["x5", "x6"]] *= 1e4
    wide, tied = (dynsem.fit("f =~ x4 + x5 + x6", data, group="part", group_equal=e) for e in (None, "loadings"))
    start = tied._solution.table.values(start_from(wide._solution, tied._solution.fitted))
    assert 0.5 < start[1] < 2 and 0.5 < start[2] < 2


def test_the_last_rung_of_a_full_ladder_is_the_pooled_model():
    data, model = series([0.3] * 4, 80), "a + b ~ a[-1] + b[-1]"
    ladder = dynsem.invariance(model, data, subject="id", group="id")
    assert ladder["loglik"].iloc[-1] == pytest.approx(dynsem.fit(model, data, subject="id").loglik, abs=1e-5)
    alone = dynsem.invariance(model, data, subject="id", group="id", rungs="innovations")
    assert alone["df_diff"][1] == 9


@pytest.mark.parametrize(
    ("model", "rungs"),
    [
        ("d(a) ~ a", ["intercepts", "dynamics", "innovations"]),
        ("u :: exponential()\na ~ u\na ~~ 0*a", ["intercepts", "dynamics", "innovations"]),
        ("level: 1\na ~ rv(phi)*a[-1]\nlevel: 2\na ~~ 0*a + 0*phi", ["intercepts", "dynamics", "innovations"]),
    ],
)
def test_other_kinds_of_dynamics_fail_on_their_own_rung(model, rungs):
    data = series(np.tile([0.25, 0.7], 10) + np.repeat(np.linspace(-0.15, 0.15, 10), 2), 50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DynsemWarning)
        ladder = dynsem.invariance(model, data, subject="id", group="arm").set_index("rung")
    assert list(ladder.index[1:]) == rungs and ladder["converged"].all()
    assert ladder.loc["dynamics", "pvalue"] < 1e-3
    assert ladder.loc["dynamics", "suggested"] in ("d(a) ~ a", "u :: rate", "phi ~ 1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": None}, "Pass group="),
        ({"group_equal": "loadings"}, "rungs="),
        ({"rungs": ["loading"]}, "Did you mean 'loadings'"),
        ({"estimator": "REML"}, "estimator='ML'"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"partial": "x3 ~ 1"}, "True or False"),
        ({"group_partial": "x33 ~ 1"}, "not a parameter"),
        ({"subjet": "id"}, "Did you mean 'subject'"),
    ],
)
def test_invariance_refuses(options, message):
    with pytest.raises(DynsemError, match=message):
        dynsem.invariance(THREE, HOLZINGER, **{"group": "school"} | options)


def test_the_command(tmp_path, capsys):
    HOLZINGER.to_csv(path := tmp_path / "holzinger.csv", index=False)
    command = ["invariance", THREE, str(path), "--group", "school", "--rungs", "loadings,intercepts"]
    assert main([*command, "--json", "--partial"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [rung["holds"] for rung in found["rungs"]] == [None, True, True]
    assert [test["parameter"] for test in found["score_tests"] if test["freed"]] == ["x3 ~ 1", "x7 ~ 1"]
    assert main(command) == 0
    assert "suggest freeing on the rung 'intercepts': x3 ~ 1; x7 ~ 1" in capsys.readouterr().out


@pytest.mark.parametrize(("se", "name"), [("observed", "plain"), ("robust", "robust")])
def test_compare_equals_lavaan(se, name):
    fits = [dynsem.fit(THREE, HOLZINGER, group="school", group_equal=FIRST[:k], se=se) for k in (1, 0, 2)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = dynsem.compare(*fits, names=["metric", "configural", "scalar"])
    theirs = pd.DataFrame(LAVAAN["ladders"][name])
    assert list(table["model"]) == ["scalar", "metric", "configural"] and list(table["n"]) == [301] * 3
    np.testing.assert_allclose(table["chisq_diff"][1:], theirs["chisq_diff"][[2, 1]], rtol=1e-3)
    np.testing.assert_allclose(table["bic"], theirs["bic"][[2, 1, 0]], atol=1e-3)
    np.testing.assert_allclose(table["caic"] - table["bic"], table["n_params"])


def test_compare_takes_the_same_data_in_any_arrangement(tmp_path):
    static, lagged = dynsem.fit("depth ~ 1", HURON[::-1]), dynsem.fit("depth ~ depth[-1]", HURON, time="t")
    assert dynsem.compare(lagged, static)["chisq_diff"][1] == pytest.approx(2 * (lagged.loglik - static.loglik))
    assert dynsem.compare(static, dynsem.fit("depth ~ 1", HURON))["pvalue"].isna().all()
    static.save(tmp_path / "fit", include_data=False)
    with pytest.warns(DynsemWarning, match="without its data"):
        dynsem.compare(dynsem.load(tmp_path / "fit"), lagged)


def test_compare_refuses():
    def fit(model=MEANS, data=SLEEP, **options):
        return dynsem.fit(model, data, subject="id", **options)

    for first, second, message in [
        (fit(), fit(data=SLEEP[1:]), "180 and 179 values"),
        (fit(), fit(data=SLEEP.eval("y = y / 2")), "modelled values differ"),
        (fit(), fit("y ~~ x"), "only one of them models 'x'"),
        (fit(), fit(estimator="REML"), "by ML and by REML"),
        (fit(estimator="REML"), fit(MEANS.replace("~ x", "~~ y"), estimator="REML"), "intercepts or regressors"),
        (fit("y ~ y[-1]"), fit("y ~ y[-1]", initial="diffuse"), "diffuse elements"),
        (fit(), fit(se="robust"), "same se="),
        (fit(), "fit", "takes fits"),
    ]:
        with pytest.raises(DynsemError, match=message):
            dynsem.compare(first, second)


def test_compare_warns():
    slopes = "level: 1\ny ~ rv(b)*x\nlevel: 2\ny ~~ b"
    with pytest.warns(DynsemWarning, match=r"boundary, of 'b ~~ b \(between\)'"):
        table = dynsem.compare(*(dynsem.fit(m, SLEEP, subject="id", estimator="REML") for m in (MEANS, slopes)))
    assert table["chisq_diff"][1] == pytest.approx(42.837, abs=1e-3)  # lme4's REML criteria: 1786.465 and 1743.628
    with pytest.warns(DynsemWarning, match="fits worse"):
        table = dynsem.compare(dynsem.fit("x4 ~ x5", HOLZINGER), dynsem.fit("x4 ~ x7 + x8", HOLZINGER))
    assert table["pvalue"].isna().all()
    with pytest.warns(DynsemWarning, match="lacks 'x4 ~ x7'"):
        dynsem.compare(dynsem.fit("x4 ~ x7", HOLZINGER), dynsem.fit("x4 ~ x5 + x6", HOLZINGER))


@pytest.mark.filterwarnings("error")
def test_a_stationary_start_lies_inside_the_free_ones():
    days = dynsem.datasets.load("diary").query("id == 1")
    fits = [dynsem.fit("happy ~ happy[-1]", days, day="day", time="beep", initial=kind) for kind in ("auto", "free")]
    assert dynsem.compare(*fits)["df_diff"].iloc[1] == 2
