"""The worked example of the MKFM6 manual (Dolan, 2005), on Peter van Rijn's data."""

from pathlib import Path

import dynsem
from dynsem import datasets

fit = dynsem.fit(
    Path(__file__).with_suffix(".txt").read_text(),
    datasets.load("big_five"),
    subject="subject",
    time="day",
    # Each person has their own intercepts, and shares all else.
    group="subject",
    group_equal=["loadings", "regressions", "residuals", "lv.variances"],
    # The manual's innovations are uncorrelated, and its start is known.
    auto_cov=False,
    initial={"mean": 0, "cov": 0.5},
)
print(fit.summary())
