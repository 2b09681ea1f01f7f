"""Fit the other models of the MKFM6 manual (Dolan, 2005), each to data simulated from known values."""

from pathlib import Path

import dynsem


def errors(count: int, variance: float) -> str:
    return "".join(f"; y{k} ~~ {variance}*y{k}" for k in range(1, count + 1))


FACTOR = "f =~ y1 + 0.9*y2 + 1.1*y3; f ~ 0.6*f[-1]; f ~~ 0.6*f" + errors(3, 0.9)
DYNAMIC = "f =~ 1*y1 + 0.9*y2 + 0.8*y3 + 0.7*y4 + 0.6*y5; f ~~ 1*f; y1 + y2 ~ 0.2*f[-1]; y3 + y4 + y5 ~ 0.5*f[-1]"
POPULATIONS = {
    "ma1": "y ~ 0.3*resid(y)[-1]; y ~~ 1*y",
    "ma2": "y ~ -0.3*resid(y)[-1] + 0.2*resid(y)[-2]; y ~~ 1*y",
    "ar2": "y ~ 1*1 + 0.5*y[-1] + 0.2*y[-2]; y ~~ 1*y",
    "arma11": "y ~ 0.5*y[-1] + 0.3*resid(y)[-1]; y ~~ 1*y",
    "factor_ar1": FACTOR,
    "factor_ar1_two_subjects": FACTOR + "; y1 + y2 + y3 ~ c(5, 8)*1",
    "dynamic_factor": DYNAMIC + errors(5, 0.5),
    "dynamic_factor_ar_errors": DYNAMIC
    + errors(5, 0.5)
    + "".join(f"; resid(y{k}) ~ 0.4*resid(y{k})[-1]" for k in "12345"),
    "regressors": "f =~ y1 + 1*y2 + 1*y3 + 1*y4; f ~ 0.7*f[-1]; f ~~ 0.3*f; y1 + y2 + y3 + y4 ~ 10*1 + 0.05*time"
    + errors(4, 1),
}

for name, population in POPULATIONS.items():
    two = name.endswith("two_subjects")
    data = dynsem.simulate(population, occasions=500, groups=2 if two else None, seed=1)
    model = Path(__file__).with_name(f"{name}.txt").read_text()
    fit = dynsem.fit(model, data, subject="id", time="time", group="group" if two else None)
    print(f"=== {name}\n{model}\nSimulated from: {population}\n\n{fit.summary()}\n")
