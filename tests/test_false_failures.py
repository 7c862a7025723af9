"""Inputs at the edge of a precision or of a limit, which solve or are refused at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlsfp_jax as nl


def test_an_amount_decays_to_underflow():
    def step(y, _):
        sol = nl.solve(lambda z: z - y - jnp.stack([-3 * z[0], 3 * z[0]]), y)
        return sol.x, sol.success

    last, successes = jax.lax.scan(step, jnp.array([1, 0], jnp.float32), length=100)
    assert successes.all() and np.allclose(last, [0, 1])


def test_far_bounds_on_a_semidefinite_programme_are_none():
    def F(x):
        return jnp.diag(x) + jnp.eye(8, k=1) + jnp.eye(8, k=-1)

    sol = nl.minimize(jnp.sum, F, jnp.zeros(8), nl.Box(-1e20, 1e20), nl.PSDCone())
    assert sol.success and np.isclose(sol.objective, 14)


def test_a_number_that_a_rule_saves_may_change():
    times = jax.custom_vjp(lambda x, a: a * x)
    times.defvjp(lambda x, a: (a * x, a), lambda a, g: (a * g, None))
    for a in (2.0, 3.0):
        assert np.isclose(nl.solve(lambda x, a=a: times(x, a) - 1, jnp.float32(0)).x, 1 / a)


def test_an_endless_history_is_refused():
    with pytest.raises(ValueError, match="max_steps must be at most"):
        nl.solve(jnp.sin, 1.0, history=True, max_steps=10**9)


def test_a_huge_jacobian_by_forward_mode_is_refused():
    def F(x):
        return jax.lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x)

    with pytest.raises(ValueError, match="too large"):
        nl.solve(F, jnp.zeros(30_000))
