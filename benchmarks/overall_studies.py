"""Studies for `overall_fit.py`, simulated with numpy alone.

Two processes, f and g, follow a first-order autoregression after a burn-in. They are either seen as they are, or each
through three items with errors. A fifth of the occasions is missed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

BURN_IN = 100
MISSED = 0.2
LOADINGS = np.kron(np.eye(2), [1.0, 0.8, 0.9])
ITEMS = ["f1", "f2", "f3", "g1", "g2", "g3"]
SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.exponential(size=size) - 1,
    "heavy": lambda rng, size: rng.normal(size=size) * np.sqrt(3 / rng.chisquare(5, (*size[:-1], 1))),
}
"""Each has the mean 0 and the variance 1. The heavy one is a multivariate t on 5 degrees of freedom."""


def _autoregression(shocks):
    """Of 0.5 along the first axis, with the shocks' variance."""
    values = shocks * np.sqrt(0.75)
    for t in range(1, len(values)):
        values[t] += 0.5 * values[t - 1]
    return values


class Study(NamedTuple):
    inertia: float
    occasions: int
    subjects: int = 1
    beeps: int = 0
    """A day's occasions; 0 without days. Each day is a series of its own."""
    items: bool = False
    shape: str = "normal"
    scattered: bool = False
    """Whether single values are missed, and not whole occasions."""
    regressor: bool = False
    """It has an autoregression of 0.5, and an effect of 0.3 on f."""
    random_slope: float = 0.0
    """The SD of that effect over subjects."""
    day_sd: float = 0.0
    """Of the days' own means, which have an autoregression of 0.5."""
    evening: bool = False
    """Whether each day's last row has a report e, which depends on that day's mean of f; with a regressor of days."""
    time_sd: float = 0.0
    """Of the shared occasions' means. That of f also has an effect of 0.3 of the occasion's news."""
    shared_slope: float = 0.0
    """The SD over shared occasions of the regressor's effect."""
    stagger: int = 0
    """Each subject begins so many days after the one before, so that few share an occasion."""
    moderated: bool = False
    """Whether the inertia of f rises by 0.1 with each unit of the regressor."""
    groups: bool = False
    """Two, whose innovations have one variance."""
    continuous: bool = False
    random_inertia: float = 0.0
    """The SD of f's over subjects."""
    ordinal: bool = False

    # What follows is in the data, and the model leaves it out.
    cross_lag: float = 0.0
    """Of g on f."""
    cross_loading: float = 0.0
    """Of g1 on f."""
    noise: float = 0.0
    """The SD of measurement errors."""
    late_effect: float = 0.0
    """Of the regressor's previous value on f."""
    day_cross_lag: float = 0.0
    """Of a day's mean of g on the mean of f the day before."""
    time_inertia: float = 0.0
    """The autoregression of the shared occasions' means."""
    unrelated: str = ""
    """The level at which the model lacks the covariance of f and g."""

    @property
    def is_true(self):
        within = self.cross_lag or self.cross_loading or self.noise or self.late_effect
        return not (within or self.day_cross_lag or self.time_inertia or self.unrelated)

    def data(self, rng):
        length = self.beeps or self.occasions
        n_series = self.subjects * self.occasions // length
        gaps = rng.uniform(0.2, 1.8, (BURN_IN + length, n_series)) if self.continuous else None
        x = _autoregression(rng.normal(size=(BURN_IN + length, n_series)))
        values = self._processes(rng, gaps, x)[BURN_IN:].swapaxes(0, 1).reshape(-1, 2)

        subject = np.repeat(np.arange(self.subjects), self.occasions)
        if self.subjects > 1:
            values += self._pairs(rng, (self.subjects,))[subject]
        if self.day_sd:
            of_days = _autoregression(self._pairs(rng, (BURN_IN + self.occasions // length, self.subjects)))
            of_days[1:, :, 1] += self.day_cross_lag * of_days[:-1, :, 0]
            values += self.day_sd * of_days[BURN_IN:].swapaxes(0, 1).reshape(-1, 2).repeat(length, axis=0)
        step = np.tile(np.arange(self.occasions), self.subjects) + self.stagger * (self.beeps or 1) * subject
        if self.time_sd:
            news = 1.0 * (rng.random(step.max() + 1) < 0.3)
            values += self._shared_means(rng, news)[step]
        if self.items:
            loadings = LOADINGS.copy()
            loadings[0, ITEMS.index("g1")] = self.cross_loading
            values = values @ loadings + 0.7 * SHAPES[self.shape](rng, (len(values), 6))
            if self.subjects > 1:
                values += 0.5 * SHAPES[self.shape](rng, (self.subjects, 6))[subject]
            if self.day_sd:
                values += 0.4 * SHAPES[self.shape](rng, (n_series, 6)).repeat(length, axis=0)
        values += self.noise * rng.normal(size=values.shape)
        if self.ordinal:
            values = 1.0 * np.digitize(values, [-1.5, -0.5, 0.5, 1.5])
        values[rng.random(values.shape if self.scattered else len(values)) < MISSED] = np.nan

        time = step % length if self.beeps else step
        if self.continuous:
            time = gaps[BURN_IN:].cumsum(axis=0).T.ravel()
        keys = {"id": subject, "day": step // length, "time": time, "x": x[BURN_IN:].T.ravel(), "half": subject % 2}
        if self.time_sd:
            keys["news"] = news[step]
        if self.evening:
            reports = 0.5 * of_days[BURN_IN:, :, 0].T.ravel() + SHAPES[self.shape](rng, n_series)
            reports[rng.random(n_series) < MISSED] = np.nan
            keys["weekend"] = 1 * (keys["day"] % 7 > 4)
            keys["e"] = np.where(step % length == length - 1, reports.repeat(length), np.nan)
        return pd.DataFrame(values + 3, columns=ITEMS if self.items else ["f", "g"]).assign(**keys)

    def _pairs(self, rng, size):
        """With variances of 1 and a correlation of 0.3."""
        return SHAPES[self.shape](rng, (*size, 2)) @ np.linalg.cholesky([[1, 0.3], [0.3, 1]]).T

    def _shared_means(self, rng, news):
        """(occasions, 2)."""
        means = self._pairs(rng, (BURN_IN + len(news),)) * np.sqrt(1 - self.time_inertia**2)
        for t in range(1, len(means)):
            means[t] += self.time_inertia * means[t - 1]
        return self.time_sd * means[BURN_IN:] + np.outer(news, [0.3, 0])

    def _processes(self, rng, gaps, x):
        """(steps, series, 2). Without a cross-lag or a regressor, each has the variance 1."""
        inertia = np.full((*x.shape, 2), self.inertia)
        if self.continuous:
            inertia **= gaps[..., None]
        values = self._pairs(rng, x.shape) * np.sqrt(1 - inertia**2)

        own_inertia, own_slope = rng.normal(size=(2, self.subjects)).repeat(x.shape[1] // self.subjects, axis=1)
        inertia[..., 0] += self.random_inertia * own_inertia
        values[..., 0] += (0.3 * self.regressor + self.random_slope * own_slope) * x
        if self.shared_slope:
            of_days = rng.normal(size=(len(x), x.shape[1] // self.subjects))
            values[..., 0] += self.shared_slope * np.tile(of_days, self.subjects) * x
        inertia[..., 0] += 0.1 * self.moderated * x
        values[1:, :, 0] += self.late_effect * x[:-1]
        for t in range(1, len(values)):
            values[t] += inertia[t] * values[t - 1]
            values[t, :, 1] += self.cross_lag * values[t - 1, :, 0]
        return values

    def _covariance(self, level):
        return "f ~~ 0*g" if self.unrelated == level else "f ~~ g"

    @property
    def model(self):
        within = ["f ~ f[-1]", "g ~ g[-1]", "f ~~ g"]
        between = ["f ~~ g"]
        if self.continuous:
            within = ["d(f) ~ f", "d(g) ~ g", "d(f) ~~ d(g)"]
        if self.random_inertia:
            within[0] = "f ~ rv(phi)*f[-1]"
        if self.regressor:
            within.append("f ~ rv(slope)*x" if self.random_slope else "f ~ x")
        if self.moderated:
            within.append("f ~ f[-1]:x")
        if self.groups:
            within += ["f ~~ c(v, v)*f", "g ~~ c(w, w)*g"]
        if self.shape != "normal":  # a test of free variances would hardly feel the shape
            within += ["f ~~ v*f", "g ~~ v*g"]
        if self.items:
            within = ["f =~ f1 + f2 + f3", "g =~ g1 + g2 + g3", *within]
            between = ["bf =~ f1 + f2 + f3", "bg =~ g1 + g2 + g3"]
        if self.day_sd and self.items:
            within += [
                "level: day",
                "df =~ f1 + f2 + f3",
                "dg =~ g1 + g2 + g3",
                "df ~ df[-1]",
                "dg ~ dg[-1]",
                "df ~~ dg",
            ]
        elif self.day_sd:
            within += ["level: day", "f ~ f[-1]", "g ~ g[-1]", self._covariance("day")]
        if self.evening:
            within += ["e ~ f", "e ~~ 0*g", "f ~ weekend"]
        if self.time_sd:
            within += ["level: time", "f ~ news", self._covariance("time")]
        if self.shared_slope:
            within.append("slope ~~ slope")
        if self.subjects > 1:
            within += ["level: between", *between]
        return "\n".join(["level: within", *within] if self.subjects > 1 or self.day_sd else within)

    @property
    def options(self):
        options = {"subject": "id", "time": "time", "se": "none" if self.shape == "normal" else "robust", "n_jobs": 1}
        if self.beeps:
            options["day"] = "day"
        if self.groups:
            options["group"] = "half"
        if self.ordinal:
            options["ordered"] = ITEMS if self.items else ["f", "g"]
        return options
