"""Compile every kernel at the first run, so that no later model has to wait for one."""

from __future__ import annotations

import numpy as np

from dynsem.kalman.dynamics import discretise, stationary_covariance
from dynsem.kalman.sequential import learn
from dynsem.kalman.sweep import sweep


def finish_compiling() -> None:
    """Call after a sweep. If that had to be compiled, so do the others."""
    if sweep.stats.cache_misses:
        one = np.zeros((1, 1, 1))
        stationary_covariance(one, one)
        discretise(one, one, np.ones(1))
        learn(one, np.ones((1, 1)), np.zeros(1, np.intp), np.ones(1, bool), one[0], one, 0)
        sweep.stats.cache_misses.clear()
