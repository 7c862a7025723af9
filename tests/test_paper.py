"""Conditions (3.7)-(3.11) on recorded iterates, with the models recomputed in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlsfp_jax as nl

SLACK = 1e-10


def F(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0], x[0] * x[2] - 0.2])


def residual(y):
    return y - np.clip(y, 0, [0, 0, np.inf])


def p(x):
    return 0.5 * np.sum(residual(F(x)) ** 2)


@pytest.mark.parametrize("model", ["gauss_newton", "linear", "exact"])
@pytest.mark.parametrize("C", [nl.Box(-1.5, [2, 0.9, 1]), nl.Ball(0, 1.4)])
def test_recorded_steps_follow_the_paper(model, C):
    k = nl.TrustRegion(
        model, scaling=False, nonmonotone=0, escape=False, retry=False, initial_radius=2.0
    )
    sol = nl.solve(
        F, [-1.0, 0.8, 0.3], C, nl.Box(0, [0, 0, np.inf]), method=k, max_steps=14, history=True
    )
    h = jax.tree.map(np.asarray, sol.history)
    assert sol.steps >= 10
    for i in range(10):
        x, radius, t_a, t_b = h.x[i], h.radius[i], h.t_a[i], h.t_b[i]
        J = jax.jacfwd(F)(x)
        g = J.T @ residual(F(x))

        def m(s, x=x, J=J, g=g):
            if model == "gauss_newton":
                return 0.5 * np.sum(residual(F(x) + J @ s) ** 2)
            return p(x) + g @ s if model == "linear" else p(x + s)

        d, s = C.project(x - t_a * g) - x, h.trial[i] - x
        assert m(d) <= p(x) + k.mu1 * g @ d + SLACK  # (3.7)
        assert np.linalg.norm(d) <= k.nu1 * radius + SLACK
        if t_a < min(k.nu3 * radius / np.linalg.norm(g), k.nu4):
            d_b = C.project(x - t_b * g) - x
            assert t_a >= k.nu2 * t_b
            assert m(d_b) >= p(x) + k.mu2 * g @ d_b - SLACK  # (3.8)
        assert p(x) - m(s) >= k.mu3 * (p(x) - m(d)) - SLACK  # (3.9)
        assert np.linalg.norm(s) <= k.nu5 * radius + SLACK
        assert C.contains(x) and C.contains(x + s)
        ratio = (p(x) - p(x + s)) / (p(x) - m(s))
        assert h.ratio[i] == pytest.approx(float(ratio), rel=1e-4)  # (3.10)
        assert (h.x[i + 1] == (h.trial[i] if ratio > k.eta1 else x)).all()
        low, high = (
            (1, k.gamma3)
            if ratio >= k.eta2
            else (k.gamma2, 1)
            if ratio > k.eta1
            else (k.gamma1, k.gamma2)
        )
        assert low * radius <= h.radius[i + 1] <= high * radius  # (3.11)
