"""Bias and coverage of the mean autoregression in a two-level model, beside centring on observed means.

    python benchmarks/two_level_study.py [REPLICATIONS]

Simulated without dynsem: 100 persons, autoregressions from N(0.4, 0.15^2), means from N(0, 1), innovation variance 1.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dynsem

PERSONS, MEAN, SD = 100, 0.4, 0.15
LATENT = "level: within; y ~ rv(phi)*y[-1]; level: between; y ~~ phi"
CENTRED = "level: within; y ~ rv(phi)*before; level: between; y ~~ phi"


def simulate(occasions, number):
    rng = np.random.default_rng([occasions, number])
    phi, y = rng.normal(MEAN, SD, PERSONS), rng.normal(size=(occasions + 100, PERSONS))
    for t in range(1, len(y)):
        y[t] += phi * y[t - 1]
    return pd.DataFrame(
        {"id": np.repeat(np.arange(PERSONS), occasions), "y": (y[100:] + rng.normal(size=PERSONS)).T.ravel()}
    )


def one(occasions, number):
    data, records = simulate(occasions, number), []
    person = data.groupby("id").y
    centred = data.assign(before=person.shift() - person.transform("mean")).dropna()
    for centring, text, study in (("latent", LATENT, data), ("observed", CENTRED, centred)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dynsem.DynsemWarning)
            fit = dynsem.fit(text, study, subject="id", n_jobs=1)
        row = fit.estimates().query("lhs == 'phi' and op == '~1'").iloc[0]
        records.append((occasions, centring, row.est - MEAN, row.ci_lower < MEAN < row.ci_upper, not fit.converged))
    return records


def study(replications, lengths=(20, 50), n_jobs=-1):
    found = Parallel(n_jobs)(delayed(one)(occasions, k) for occasions in lengths for k in range(replications))
    table = pd.DataFrame(sum(found, []), columns=["occasions", "centring", "error", "covers", "failed"])
    columns = {
        "bias": ("error", "mean"),
        "its_error": ("error", "sem"),
        "coverage": ("covers", "mean"),
        "failed": ("failed", "sum"),
    }
    return table.groupby(["occasions", "centring"]).agg(**columns)


if __name__ == "__main__":
    print(study(int(sys.argv[1]) if sys.argv[1:] else 1000).round(4))
