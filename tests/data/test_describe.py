import numpy as np
import pandas as pd
import pytest

from dynsem.data.describe import describe
from dynsem.errors import DataError

nan = np.nan


def test_subjects():
    table = pd.DataFrame(
        {
            "id": [1, 1, 1, 1, 2, 2, 3],
            "t": [1, 2, 5, 7, 1, 2, 1],
            "age": [20] * 4 + [30] * 3,
            "y": [1, nan, 2, 3, 4, nan, nan],
        }
    )
    found = describe(table, subject="id", time="t")
    assert found.subjects.to_dict("list") == {
        "occasions": [7, 2, 1],
        "observed": [3, 1, 0],
        "compliance": [3 / 7, 0.5, 0],
        "gaps": [2, 1, 1],
        "longest_gap": [3, 1, 1],
    }
    assert str(found).startswith("3 subjects, 10 occasions, 4 of them observed (40%)")


def test_variables_recover_a_known_process():
    rng = np.random.default_rng(0)
    within = rng.normal(size=(300, 400)) * 0.8
    for t in range(1, 400):
        within[:, t] += 0.6 * within[:, t - 1]
    means = rng.normal(size=(300, 1))
    y = 1e6 + 2 * (means - means.mean()) / means.std(ddof=1) + within
    table = pd.DataFrame({"id": np.repeat(range(300), 400), "t": np.tile(range(400), 300), "y": y.ravel()})
    row = describe(table.sample(frac=0.7, random_state=0), "y", subject="id", time="t").variables.loc["y"]
    expected = {"mean": 1e6, "missing": 0.3, "sd_within": 1, "sd_between": 2, "icc": 0.8, "lag1": 0.6}
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=0.02)


def test_lags_do_not_cross_nights():
    table = pd.DataFrame({"d": np.repeat(range(6), 2), "y": np.repeat([1, -1, 2, -2, 3, -3], 2)})
    assert describe(table, day="d").variables.loc["y", "lag1"] == pytest.approx(1)


def test_what_would_stop_a_fit_is_a_note():
    table = pd.DataFrame({"t": [0, 0.3, 1, 1.45, 2, 3], "y": [1, 2, 3, 4, 5, -999], "k": 1, "e": nan, "s": "text"})
    text = " ".join(describe(table, time="t").summary().split())
    for words in ("not evenly spaced", "na_values=[-999]", "'k' is constant", "'e' is empty", "not described: 's'"):
        assert words in text


def test_a_variable_must_exist():
    with pytest.raises(DataError, match="Did you mean 'mood'"):
        describe(pd.DataFrame({"mood": [1, 2]}), ["mod"])
