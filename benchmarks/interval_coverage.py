"""Do 95% intervals cover, and does the invariance test keep its level?

    python benchmarks/interval_coverage.py [REPLICATIONS]

Two groups of 40 subjects answer 80% of 30 prompts on four items. The groups have the same loadings and differ in their
dynamics. Exits with 1 if a coverage lies outside 93 to 97%, or the test's rejections outside 3.5 to 6.5%; those limits
are meant for the default 1,000 replications.
"""

import sys
import time

import joblib
import numpy as np

import dynsem

POPULATION = """
f =~ 1*y1 + 0.8*y2 + 0.9*y3 + 0.7*y4
f ~ c(0.3, 0.5)*f[-1] + 0.3*x
f ~~ c(1, 0.8)*f
y1 ~~ 0.5*y1; y2 ~~ 0.5*y2; y3 ~~ 0.5*y3; y4 ~~ 0.5*y4
"""
ANALYSIS = "f =~ y1 + y2 + y3 + y4\nf ~ f[-1] + x"
DESIGN = {"subjects": 40, "groups": 2, "occasions": 30, "compliance": 0.8, "regressors": {"x": "normal"}}


def coverage(replications, n_jobs=None):
    """The table of `dynsem.power` for the model with equal loadings."""
    return dynsem.power(
        POPULATION,
        analysis=ANALYSIS,
        group_equal="loadings",
        replications=replications,
        seed=0,
        n_jobs=n_jobs,
        **DESIGN,
    )


def invariance_pvalue(seed):
    data = dynsem.simulate(POPULATION, seed=seed, **DESIGN)
    options = {"subject": "id", "time": "time", "group": "group", "se": "none", "n_jobs": 1}
    fits = [dynsem.fit(ANALYSIS, data, group_equal=equal, **options) for equal in ("loadings", None)]
    return dynsem.compare(*fits)["pvalue"].iloc[-1] if all(fit.converged for fit in fits) else np.nan


def invariance_pvalues(replications, n_jobs=None):
    return np.array(joblib.Parallel(n_jobs)(joblib.delayed(invariance_pvalue)(seed) for seed in range(replications)))


def main(replications=1000):
    began = time.perf_counter()
    table, pvalues = coverage(replications, -1), invariance_pvalues(replications, -1)
    shown = ["lhs", "op", "rhs", "group", "true", "bias", "sd", "mean_se", "coverage"]
    print(table[shown].round(4).to_string(index=False))
    covered, rejected = table["coverage"], np.mean(pvalues[~np.isnan(pvalues)] < 0.05)
    print(f"\nCoverage: {covered.min():.1%} to {covered.max():.1%}, on average {covered.mean():.1%}.")
    print(f"The test of equal loadings rejects {rejected:.1%}.")
    failed = table["failed"].iloc[0] + np.isnan(pvalues).sum()
    print(f"{failed} of {2 * replications:,} studies failed; {time.perf_counter() - began:.0f} s.")
    return int(not (covered.between(0.93, 0.97).all() and 0.035 <= rejected <= 0.065))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
