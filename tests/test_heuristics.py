"""Heuristics that change little on CUTEst, each on a problem where it saves steps."""

import ablation
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlsfp_jax as nl

RNG = np.random.default_rng(0)
TALL, DATA = RNG.normal(size=(6, 3)) * [1, 0.5, 0.2], RNG.normal(size=6)


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def nearly_parallel(x):
    return jnp.array([x[0] + x[1], x[0] + (1 + 1e-5) * x[1] - 1])


def graded(x):
    return x * np.array([1, 0.3, 0.1]) - 1


PROBLEMS = {
    "Its uphill steps": (rosenbrock, [-2.1, 2.8], {}),
    "Its long steps where F is linear": (nearly_parallel, [1.0, 2.0], {}),
    "Ending at a standstill": (TALL, np.zeros(3), {"Q": nl.Point(DATA), "method": nl.CQ()}),
    "Fast growth of the radius": (
        lambda x: x - 1e9,
        1.0,
        {"method": nl.TrustRegion("gauss_newton")},
    ),
    "Shrinking it after a poor step": (
        graded,
        [0.3, 0.4, 1.3],
        {"method": nl.TrustRegion("linear")},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_heuristic_saves_steps(name):
    F, x0, options = PROBLEMS[name]

    @jax.jit
    def steps(off):
        with ablation.switched({name: ablation.OF_SOLVE[name]}, off):
            return nl.solve(F, x0, tol=1e-6, **options).steps

    jax.clear_caches()  # A cached program has the constant built in.
    assert 5 * steps(0) <= 4 * steps(1)
    jax.clear_caches()
