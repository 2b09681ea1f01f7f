"""Does the test of overall fit keep its level, what does it find, and how do the indices behave?

    python benchmarks/overall_fit.py [PART [REPLICATIONS]]

The parts are level, robust, power, flaws, days, time and bootstrap; by default all, with 500 replications.
`overall_studies.py` has the data. Exits with 1 if true models are rejected outside 3 to 8% at the 5% level, or if an
omitted cross-lag of 0.25 is found in under 80% of the diaries.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from overall_studies import Study

import dynsem

DIARY = {"occasions": 48, "subjects": 60, "beeps": 6}
SHORT_DAYS = {"occasions": 24, "subjects": 60, "beeps": 3}
DESIGNS = [
    {"occasions": 100},
    {"occasions": 2000},
    {"occasions": 100, "items": True},
    {"occasions": 500, "items": True, "scattered": True},
    {"occasions": 200, "continuous": True},
    DIARY,
    {"occasions": 48, "subjects": 60, "scattered": True},
    SHORT_DAYS | {"items": True},
    SHORT_DAYS | {"regressor": True, "groups": True},
    SHORT_DAYS | {"regressor": True, "random_slope": 0.2},
    DIARY | {"day_sd": 0.7},
    SHORT_DAYS | {"regressor": True, "moderated": True},
]
PARTS = {
    "level": [Study(inertia, **design) for design in DESIGNS for inertia in (0.3, 0.8)],
    "robust": [
        Study(0.8, shape=shape, **design)
        for design in ({"occasions": 200}, {"occasions": 200, "items": True}, SHORT_DAYS, SHORT_DAYS | {"items": True})
        for shape in ("skewed", "heavy")
    ],
    "power": [
        Study(inertia, cross_lag=0.25, **design)
        for design in (DIARY, {"occasions": 100}, {"occasions": 500, "items": True})
        for inertia in (0.3, 0.8)
    ],
    "flaws": [
        Study(0.3, **DIARY, cross_lag=0.1),
        Study(0.8, **DIARY, noise=0.7),
        Study(0.3, **DIARY, regressor=True, late_effect=0.2),
        Study(0.3, **DIARY, items=True, cross_lag=0.25),
        Study(0.3, **DIARY, items=True, cross_loading=0.4),
    ],
    "days": [
        *(Study(inertia, **DIARY, day_sd=0.7) for inertia in (0.3, 0.8)),
        Study(0.3, **SHORT_DAYS, day_sd=0.7, evening=True, groups=True),
        Study(0.3, **SHORT_DAYS, day_sd=0.7, evening=True, shape="skewed"),
        Study(0.3, 600, beeps=6, day_sd=0.7),
        Study(0.3, **DIARY, day_sd=0.7, day_cross_lag=0.25),
        Study(0.3, **DIARY, day_sd=0.7, unrelated="day"),
        Study(0.3, **DIARY, day_sd=0.7, items=True),
    ],
    "time": [
        *(Study(inertia, **DIARY, time_sd=0.5) for inertia in (0.3, 0.8)),
        Study(0.8, 30, 40, time_sd=0.5, scattered=True),
        *(Study(inertia, 15, 24, 5, time_sd=0.5, stagger=1) for inertia in (0.3, 0.8)),
        Study(0.3, **DIARY, time_sd=0.5, regressor=True, random_slope=0.2, shared_slope=0.2),
        Study(0.3, **DIARY, time_sd=0.5, day_sd=0.7),
        Study(0.3, **DIARY, time_sd=0.5, cross_lag=0.25),
        Study(0.3, **DIARY, time_sd=0.5, time_inertia=0.6),
    ],
    "bootstrap": [
        Study(0.3, 24, 30, 6, random_inertia=0.15),
        Study(0.3, 200, ordinal=True),
        Study(0.3, 24, 30, 4, random_inertia=0.15, day_sd=0.7),
        Study(0.3, 24, 30, 6, random_inertia=0.15, time_sd=0.5),
        Study(0.3, **DIARY, random_inertia=0.15, cross_lag=0.25),
    ],
}
REPLICATES = 59
"""Of each bootstrap. A p-value of at most 0.05 is then one of the three highest ranks."""


def settings(study):
    return {name: value for name, value in study._asdict().items() if value != Study._field_defaults.get(name)}


def measures(study, seed):
    """None if the fit did not converge."""
    rng = np.random.default_rng([seed, *repr(settings(study)).encode()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dynsem.DynsemWarning)
        fit = dynsem.fit(study.model, study.data(rng), **study.options)
        if not fit.converged:
            return None
        if study.random_inertia or study.ordinal:
            return fit.fit_measures(["pvalue_bootstrap"], bootstrap=REPLICATES, seed=seed, progress=False)
        return fit.fit_measures()


def indices(table, suffix):
    """Each one's median, and how often it met its cut-off."""
    cfi, rmsea, srmr = (table[name + suffix] for name in ("cfi", "rmsea", "srmr"))
    passed = {cfi.name: cfi >= 0.95, rmsea.name: rmsea <= 0.06, srmr.name: srmr <= 0.08}
    return "; ".join(
        f"{name} {table[name].median():.3f}, passed by {flags.mean():.0%}" for name, flags in passed.items()
    )


def describe(study, replications):
    """Prints its figures, and says whether the study met its mark."""
    table = pd.DataFrame([found for seed in range(replications) if (found := measures(study, seed)) is not None])
    tests = [name for name in table if name.startswith("pvalue") and table[name].notna().any()]
    rejected = (table[tests] <= 0.05).mean()

    print(settings(study), f"{len(table)} fits")
    print("    rejected:", ", ".join(f"{name} {share:.1%}" for name, share in rejected.items()), flush=True)
    if "chisq" in table:
        print(f"    df {table.df.median():.0f}, mean chisq {table.chisq.mean():.1f}; median", indices(table, ""))
    for level in ("day", "time"):
        if f"chisq_{level}" in table:
            print(f"    at the {level} level, median", indices(table, f"_{level}"))

    share = next(rejected[name] for name in ("pvalue_scaled", "pvalue", "pvalue_bootstrap") if name in rejected)
    if study.is_true:
        return 0.03 <= share <= 0.08
    return share > 0.8 or not (study.cross_lag == 0.25 and study.subjects > 1)


def main(part=None, replications=500):
    studies = PARTS[part] if part else [study for studies in PARTS.values() for study in studies]
    print(f"A rate of 5% has a Monte Carlo error of {np.sqrt(0.05 * 0.95 / int(replications)):.1%}.")
    met = [describe(study, int(replications)) for study in studies]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
