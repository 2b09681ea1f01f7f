"""The other programs, each set up as well as we know how. All start from dynsem's start values."""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.statespace.mlemodel import MLEModel
from threadpoolctl import threadpool_limits


class FactorModel(MLEModel):
    """Subjects end to end, with a zero transition and the stationary covariance at each join."""

    def __init__(self, workload, data):
        self.workload, m = workload, workload.factors
        super().__init__(data[workload.names].to_numpy(), k_states=m, initialization="stationary")
        self["selection"] = np.eye(m)
        self.factor = np.arange(workload.items) // (workload.items // m)
        self.loose = np.flatnonzero(np.diff(self.factor, prepend=-1) == 0)
        self.joins = np.diff(data.id.to_numpy(), append=data.id.iloc[-1]) != 0
        self.cuts = np.cumsum([len(self.loose), workload.items, workload.items, m * m])

    def pack(self, matrices):
        Z, d, R, T, Q = (np.asarray(matrices[name]) for name in "ZdRTQ")
        root = np.linalg.cholesky(Q)[np.tril_indices(len(Q))]
        return np.concatenate([Z[self.loose, self.factor[self.loose]], d, np.sqrt(np.diag(R)), T.ravel(), root])

    def update(self, params, **options):
        params, m = super().update(params, **options), self.workload.factors
        loadings, d, sds, T, cells = np.split(params, self.cuts)
        Z, root, T = np.eye(m)[self.factor], np.zeros((m, m)), T.reshape(m, m)
        Z[self.loose, self.factor[self.loose]], root[np.tril_indices(m)] = loadings, cells
        self["design"], self["obs_intercept"], self["obs_cov"], Q = Z, d, np.diag(sds**2), root @ root.T
        T = T * min(1, 0.999 / np.abs(np.linalg.eigvals(T)).max())
        if self.joins.any():
            P = solve_discrete_lyapunov(T, Q)
            self.ssm.initialize_known(np.zeros(m), P)
            T, Q = T[..., None] * ~self.joins, np.where(self.joins, P[..., None], Q[..., None])
        self["transition"], self["state_cov"] = T, Q


def statsmodels_fit(workload, data, matrices):
    """Seconds and log-likelihood, with the quicker of its two filters and no covariance of the estimates."""
    model, costs = FactorModel(workload, data), {}
    start = model.pack(matrices)
    for univariate in (True, False):
        model.ssm.filter_univariate = univariate
        costs[univariate] = best_of(lambda: model.loglike(start), 3)[0]

    def fit():
        model = FactorModel(workload, data)
        model.ssm.filter_univariate = min(costs, key=costs.get)
        return model.loglike(model.fit(start, maxiter=1000, maxfun=10**6, disp=False, return_params=True, factr=1e6))

    with threadpool_limits(1):  # its matrices are small, and BLAS threads only slow it
        return best_of(fit, 5 if len(data) < 1000 else 1)


def r_fit(job, data, **given):
    """Seconds and log-likelihood from peers.R, or None without R or the package."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "given.json").write_text(json.dumps(given))
        script = Path(__file__).with_suffix(".R")
        done = subprocess.run(["Rscript", script, job], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        print(f"  ({job} did not run: {done.stderr.strip().splitlines()[-2:]})")
        return None
    return tuple(map(float, done.stdout.split()[-2:]))


def best_of(function, times):
    """The least time that a call took, and its result."""
    seconds = []
    for _ in range(times):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result
