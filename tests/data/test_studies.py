"""Published diary studies, fitted from their files as they are."""

import pandas as pd
import pytest

import dynsem
from dynsem.errors import DataError, DynsemWarning


def fit(name, data, **options):
    found = dynsem.fit(f"{name} ~ {name}[-1]", data, se="none", **options)
    assert found.converged
    return found


def test_r_export_with_periods(shared):
    path = shared / "data/raw/bringmann2013_pone.0060188.s004.txt"
    keys = {"subject": "subjno", "day": ["st_period", "dayno"], "time": "beepno"}
    with pytest.warns(DynsemWarning, match="2,600 rows with no 'beepno', 5 with observed values"):
        found = fit("somber__", path, **keys)
    assert found.loglik == pytest.approx(fit("somber__", pd.read_csv(path).dropna(subset="beepno"), **keys).loglik)


def test_semicolons_codes_and_two_id_columns(shared):
    path = shared / "data/raw/bringmann2016_Data95.csv"
    with pytest.raises(DataError, match="'ID.col1' and 'ID.col14'"):
        fit("KWAAD", path, subject="ID")
    with pytest.warns(DynsemWarning, match=r"na_values=\[9999\]"):
        fit("KWAAD", path, subject="ID.col1")
    clean = fit("KWAAD", pd.read_csv(path, sep=";", na_values=9999), subject="ID")
    assert fit("KWAAD", path, subject="ID.col1", na_values=9999).loglik == pytest.approx(clean.loglik)


def test_clock_times(shared):
    path = shared / "data/esm_fisher2017.csv"
    with pytest.raises(DataError, match="interval='4h'"):
        fit("down", path, subject="id", time="start")
    summary = fit("down", path, subject="id", time="start", interval="4h").summary()
    assert "Moved 17 of 5,327 rows" in " ".join(str(summary).split())


def test_repeated_beeps(shared):
    path, keys = shared / "data/esm_fried2021.csv", {"subject": "id", "day": "day", "time": "beep"}
    with pytest.raises(DataError, match="(?s)33 rows.*id 25297, day 1, beep 2"):
        fit("worry", path, **keys)
    clean = fit("worry", pd.read_csv(path).groupby(["id", "day", "beep"])[["worry"]].mean(), **keys)
    assert fit("worry", path, duplicates="mean", **keys).loglik == pytest.approx(clean.loglik)
