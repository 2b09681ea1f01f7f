"""Repeat a published simulation of a dynamic factor model, and compare the results with the published ones.

    python examples/simulation_study.py [REPLICATIONS]

Two factors with three indicators each; 50, 100 or 200 occasions; four error variances. The design is that of
Zhang, Hamaker and Nesselroade (2008). The figures below are Tables 1 and 2 of the article that repeated it with a
SAS/IML Kalman filter program: 100 replications a cell, started from the true values, less 13 lost fits. Every fit here
starts from dynsem's default values.
"""

import sys
import time

import numpy as np
import pandas as pd

import dynsem

ERRORS, LENGTHS = (0.1, 0.3, 0.5, 1.0), (50, 100, 200)
ITEMS = [f"y{k}" for k in range(1, 7)]

POPULATION = """
f =~ 1*y1 + 1*y2 + 1*y3
g =~ 1*y4 + 1*y5 + 1*y6
f ~ 0.8*f[-1]
g ~ 0.8*g[-1]
f ~~ 0.36*f + 0.18*g
g ~~ 0.36*g
"""
ANALYSIS = """
f =~ NA*y1 + y2 + y3
g =~ NA*y4 + y5 + y6
f + g ~ f[-1] + g[-1]
f ~~ 0.36*f + g
g ~~ 0.36*g
y1 + y2 + y3 + y4 + y5 + y6 ~ 0
"""

# A column for each cell: the lengths within each error variance.
MEANS = {
    "f =~ y1": [0.97, 0.99, 0.98, 0.93, 0.97, 0.99, 0.96, 0.98, 0.99, 0.89, 0.94, 0.99],
    "f =~ y2": [0.97, 0.99, 0.98, 0.92, 0.97, 0.98, 0.94, 0.97, 0.99, 0.91, 0.97, 0.98],
    "f =~ y3": [0.97, 0.99, 0.98, 0.92, 0.97, 0.97, 0.96, 0.98, 1.00, 0.90, 0.96, 0.98],
    "g =~ y4": [0.95, 0.99, 0.99, 0.93, 1.00, 1.01, 0.94, 0.97, 0.98, 0.89, 0.95, 0.98],
    "g =~ y5": [0.94, 0.99, 0.99, 0.95, 0.99, 1.01, 0.94, 0.96, 0.98, 0.86, 0.95, 0.99],
    "g =~ y6": [0.94, 0.98, 0.99, 0.95, 0.98, 1.01, 0.94, 0.97, 0.99, 0.88, 0.96, 0.99],
    "y1 ~~ y1": [0.10, 0.10, 0.10, 0.28, 0.29, 0.29, 0.51, 0.48, 0.51, 1.01, 0.97, 0.99],
    "y2 ~~ y2": [0.09, 0.10, 0.10, 0.32, 0.30, 0.29, 0.48, 0.50, 0.50, 0.99, 1.00, 0.99],
    "y3 ~~ y3": [0.10, 0.10, 0.10, 0.30, 0.29, 0.30, 0.46, 0.50, 0.49, 0.98, 0.99, 1.01],
    "y4 ~~ y4": [0.10, 0.10, 0.10, 0.30, 0.30, 0.30, 0.49, 0.49, 0.50, 0.96, 0.99, 0.98],
    "y5 ~~ y5": [0.10, 0.10, 0.10, 0.29, 0.29, 0.29, 0.50, 0.50, 0.50, 0.98, 0.98, 0.99],
    "y6 ~~ y6": [0.09, 0.10, 0.10, 0.29, 0.30, 0.30, 0.51, 0.50, 0.50, 0.94, 0.95, 1.00],
    "f ~ f[-1]": [0.77, 0.78, 0.79, 0.78, 0.78, 0.79, 0.73, 0.77, 0.78, 0.76, 0.79, 0.79],
    "f ~ g[-1]": [-0.01, 0.00, 0.00, -0.02, 0.00, 0.01, 0.00, 0.00, 0.00, 0.00, -0.01, 0.00],
    "g ~ f[-1]": [0.03, 0.00, 0.00, 0.01, 0.00, 0.00, 0.00, 0.00, 0.00, 0.03, 0.00, 0.00],
    "g ~ g[-1]": [0.73, 0.77, 0.79, 0.72, 0.77, 0.79, 0.74, 0.77, 0.79, 0.73, 0.77, 0.79],
    "f ~~ g": [0.18, 0.18, 0.18, 0.17, 0.18, 0.18, 0.17, 0.19, 0.18, 0.19, 0.18, 0.18],
}
SDS = {
    "f =~ y1": [0.11, 0.09, 0.06, 0.17, 0.12, 0.08, 0.19, 0.15, 0.10, 0.31, 0.20, 0.12],
    "f =~ y2": [0.12, 0.09, 0.06, 0.14, 0.13, 0.08, 0.21, 0.14, 0.09, 0.29, 0.19, 0.11],
    "f =~ y3": [0.12, 0.08, 0.06, 0.16, 0.13, 0.09, 0.21, 0.13, 0.10, 0.29, 0.20, 0.12],
    "g =~ y4": [0.11, 0.08, 0.06, 0.18, 0.12, 0.08, 0.18, 0.15, 0.09, 0.31, 0.18, 0.12],
    "g =~ y5": [0.11, 0.08, 0.05, 0.18, 0.12, 0.08, 0.20, 0.15, 0.09, 0.29, 0.21, 0.14],
    "g =~ y6": [0.12, 0.07, 0.06, 0.17, 0.11, 0.08, 0.22, 0.17, 0.10, 0.30, 0.20, 0.12],
    "y1 ~~ y1": [0.03, 0.02, 0.01, 0.08, 0.06, 0.05, 0.14, 0.08, 0.06, 0.31, 0.17, 0.14],
    "y2 ~~ y2": [0.03, 0.02, 0.02, 0.08, 0.05, 0.04, 0.14, 0.08, 0.06, 0.28, 0.16, 0.11],
    "y3 ~~ y3": [0.03, 0.02, 0.02, 0.08, 0.05, 0.04, 0.13, 0.09, 0.06, 0.27, 0.17, 0.12],
    "y4 ~~ y4": [0.03, 0.02, 0.01, 0.08, 0.05, 0.04, 0.15, 0.09, 0.07, 0.25, 0.19, 0.12],
    "y5 ~~ y5": [0.03, 0.02, 0.01, 0.09, 0.06, 0.04, 0.14, 0.09, 0.06, 0.26, 0.19, 0.12],
    "y6 ~~ y6": [0.03, 0.02, 0.02, 0.08, 0.06, 0.04, 0.14, 0.10, 0.06, 0.26, 0.17, 0.13],
    "f ~ f[-1]": [0.12, 0.09, 0.05, 0.11, 0.10, 0.06, 0.19, 0.11, 0.08, 0.19, 0.12, 0.07],
    "f ~ g[-1]": [0.13, 0.08, 0.05, 0.14, 0.09, 0.06, 0.19, 0.09, 0.08, 0.22, 0.13, 0.08],
    "g ~ f[-1]": [0.14, 0.09, 0.05, 0.13, 0.10, 0.06, 0.21, 0.10, 0.06, 0.27, 0.12, 0.07],
    "g ~ g[-1]": [0.15, 0.08, 0.05, 0.16, 0.10, 0.05, 0.17, 0.09, 0.06, 0.20, 0.13, 0.07],
    "f ~~ g": [0.04, 0.03, 0.02, 0.07, 0.05, 0.03, 0.08, 0.05, 0.03, 0.11, 0.07, 0.05],
}
KEPT = np.array([94, 95, 100, 100, 100, 100, 100, 100, 100, 98, 100, 100])
ROUNDING = 0.01**2 / 12
"""The variance that printing two decimals adds."""


def main(replications: int = 100) -> None:
    began, cells = time.perf_counter(), []
    for k, error in enumerate(ERRORS):
        model = POPULATION + "\n".join(f"{item} ~~ {error}*{item}" for item in ITEMS)
        options = {"replications": replications, "replicates": True, "se": "none", "seed": k, "n_jobs": -1}
        found = dynsem.power(model, analysis=ANALYSIS, occasions=LENGTHS, **options)
        cells.append(found.assign(error=error, parameter=found["lhs"] + " " + found["op"] + " " + found["rhs"]))
    seconds = time.perf_counter() - began
    estimates = pd.concat(cells).groupby(["parameter", "error", "occasions"])["est"]
    mean, sd, n, kurtosis = (
        estimates.agg(how).unstack([1, 2]).loc[list(MEANS)]
        for how in ("mean", "std", "size", lambda x: np.mean((x - x.mean()) ** 4) / np.var(x) ** 2)
    )
    print("Means", mean.round(2).to_string(), "\nSDs", sd.round(2).to_string(), sep="\n")
    print(f"\nLost {12 * replications - n.iloc[0].sum()} of {12 * replications:,} fits, in {seconds:.0f} s.")
    if replications < 30:
        print("Take 30 replications or more to compare them with the published figures.")
        return

    # Each difference in units of its Monte Carlo error, to which both studies contribute. That of an SD grows with
    # the kurtosis, and estimates from short series have heavy tails.
    means, sds = np.array(list(MEANS.values())), np.array(list(SDS.values()))
    variance = (sd**2 * n + sds**2 * KEPT) / (n + KEPT) * (1 / n + 1 / KEPT)
    differences = {"means": (mean - means) / np.sqrt(variance + ROUNDING)}
    differences["SDs"] = (sd - sds) / np.sqrt(variance * (kurtosis - 1) / 4 + ROUNDING)
    for name, z in differences.items():
        size = np.abs(z.to_numpy())
        print(
            f"Of {size.size} {name}, {np.sum(size < 2)} lie within 2 Monte Carlo errors of the published ones and "
            f"{np.sum(size < 3)} within 3; the farthest is {size.max():.1f} away."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
