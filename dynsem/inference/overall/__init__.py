"""The overall fit of a model with lags: Browne's residual-based test, on moments of the prediction errors.

Under the model the standardised errors z are independent N(0, 1), whatever is missing. So their products at lags 0 to L
have a known mean and covariance. What the estimates can absorb is projected out, and the rest is a chi-square.

`whitening.py` gives z. `within.py`, `days.py` and `between.py` give each level's moments, and `family.py` and
`slopes.py` how the parameters move those. `projection.py` has the test, `scaling.py` its robust form, and `measures.py`
the indices.

The package `crossed` is for a time level. It takes the place of `between.py` and `family.py`.
"""
