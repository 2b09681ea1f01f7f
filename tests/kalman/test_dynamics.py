import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from dynsem.kalman.dynamics import discretise, stationary_covariance


def random_system(rng, m):
    root = rng.normal(size=(3, 1, m, m))
    return rng.normal(size=(3, 1, m, m)) * 0.4 - np.eye(m), root @ root.swapaxes(-1, -2), rng.uniform(0, 3, (3, 5))


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_discretisation_equals_van_loans_exponential(seed, m):
    A, S, gaps = random_system(np.random.default_rng(seed), m)
    F, G, Q = discretise(A, S, gaps)
    for u, k in np.ndindex(gaps.shape):
        both = expm(np.block([[-A[u, 0], S[u, 0]], [np.zeros((m, m)), A[u, 0].T]]) * gaps[u, k])
        np.testing.assert_allclose(F[u, k], both[m:, m:].T, atol=1e-11)
        np.testing.assert_allclose(Q[u, k], both[m:, m:].T @ both[:m, m:], rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(A[u, 0] @ G[u, k], F[u, k] - np.eye(m), atol=1e-11)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_adjoint_of_discretisation_equals_finite_differences(seed, m):
    rng = np.random.default_rng(seed)
    A, S, gaps = random_system(rng, m)
    weights = rng.normal(size=(3, 3, 5, m, m))
    weights[2] += weights[2].swapaxes(-1, -2).copy()
    dA, dS, _ = (1e-6 * part for part in random_system(rng, m))
    change = np.sum(weights * (discretise(A + dA, S + dS, gaps) - discretise(A - dA, S - dS, gaps))) / 2
    assert np.sum(discretise(A, S, gaps, weights) * [dA, dS]) == pytest.approx(change, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("m", [1, 3, 20])
def test_stationary_covariance_solves_its_equation_or_is_missing(m):
    T = np.random.default_rng(m).normal(size=(m, m))
    T = T / np.abs(np.linalg.eigvals(T)).max() * np.array([0.5, 0.9999, 1.001])[:, None, None]
    P = stationary_covariance(T, np.eye(m))
    np.testing.assert_allclose(P[:2], (T @ P @ T.swapaxes(1, 2) + np.eye(m))[:2], rtol=1e-7, atol=1e-7)
    assert np.isnan(P[2]).all()
