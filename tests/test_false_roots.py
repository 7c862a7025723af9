"""A residual is excused only by what F is seen to do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax import Status


def single(*values):
    return np.array(values, "float32")


def arm(q):
    return jnp.stack([jnp.cos(jnp.cumsum(q)).sum(), jnp.sin(jnp.cumsum(q)).sum()])


def test_curvature_does_not_pass_for_noise():
    sol = nl.solve(lambda x: jnp.cos(x) - 1.7, 1.0)
    assert sol.status == Status.STATIONARY
    assert_allclose(sol.violation, 0.7)


def test_no_target_out_of_reach_is_met():
    distance, angle = np.meshgrid(np.linspace(2.2, 4, 40), np.linspace(0, 6.2, 100))
    targets = (distance * [np.cos(angle), np.sin(angle)]).reshape(2, -1).T.astype("float32")
    sol = jax.vmap(lambda t: nl.solve(arm, single(0.3, 0.5), Q=nl.Point(t)))(targets)
    assert not sol.success.any()


def test_a_wave_that_turns_between_floats_does_not_agree_by_chance():
    """Beside a bound only one side can be probed, and the sides of a trough mirror each other."""
    rate, edge = np.meshgrid(np.linspace(2, 40, 100), np.linspace(100, 300, 200))
    rate, edge = single(rate.ravel(), edge.ravel())

    def solve(rate, x0, edge):
        return nl.solve(lambda x: jnp.sin(rate * x * x) + 1.02, x0, nl.Box(-edge, edge))

    assert not jax.vmap(solve)(rate, edge, edge).success.any()


def test_steps_do_not_pass_for_noise():
    sol = nl.solve(lambda x: jnp.round(x, 2) + 0.01 * x - 10, 1.0)
    assert not sol.success or sol.violation < 0.02


def test_a_huge_x_excuses_nothing():
    starts, C = np.array([[0.3, 0.5], [3e15, -7e15]]), nl.Box(-1e16, 1e16)
    sol = nl.solve_batch(
        arm, starts, C, nl.Point(np.array([3.0, 0])), restarts=20, key=jax.random.key(0)
    )
    assert not sol.success.any()
    assert_allclose(sol.violation[0], 1, rtol=1e-6)
    assert np.abs(sol.x[0]).max() < 1e6


def test_a_slow_direction_is_not_dropped():
    def stepped(y, before, rate):
        b = rate * (y[0] * (1 - y[1]) - y[1])
        return y - before - 100 * jnp.stack([-b, b - 0.003 * y[1], 0.003 * y[1]])

    def solved(rate):
        before = jnp.array([0.8, 0.45, 0.75], rate.dtype)
        return nl.solve(stepped, before, args=(before, rate))

    sol = jax.vmap(solved)(single(1e3, 3e3, 1e4, 1.4e4))
    assert sol.success.all()
    assert_allclose(sol.x, np.tile([0.7100, 0.4152, 0.8746], (4, 1)), atol=1e-3)


LARGE = 1e6
CORNER = nl.Polyhedron(single([-1, 0], [0, 1]), single(-LARGE, 1))
ABOVE = nl.Box(lower=single(-np.inf, 1.5))


@pytest.mark.parametrize(
    ("C", "Q"),
    [
        (ABOVE, nl.Polyhedron(CORNER.A, single(-1e5, 1))),
        (ABOVE, CORNER),
        (ABOVE, nl.Ball(single(LARGE, 0), 1.0)),
        (nl.Box(upper=single(np.inf, -0.5)), nl.Simplex(LARGE)),
        (ABOVE, nl.Intersection(nl.Box(upper=single(np.inf, 1)), nl.Halfspace([-1, 0], -LARGE))),
        (CORNER, ABOVE),
    ],
    ids=["polyhedron", "larger", "ball", "simplex", "intersection", "in C"],
)
def test_no_entry_hides_behind_another(C, Q):
    start = single(LARGE, 2)
    assert not nl.solve(lambda x: x, start, C, Q).success
    assert not nl.nearest(lambda x: x, start, C, Q).success


def test_a_variable_of_a_large_problem_does_not_hide():
    target = np.r_[1e13, np.ones(599)].astype("float32")
    lower = np.r_[0, 1.5, np.zeros(598)].astype("float32")
    assert not nl.solve(lambda x: x - target, 2 * target, nl.Box(lower)).success


def test_a_stated_tol_is_never_raised():
    sol = nl.solve(jnp.square, np.float32(1e3), Q=nl.Point(2e6), tol=1e-3)
    assert sol.status == Status.STALLED and sol.tol == np.float32(1e-3)
    assert "tol is finer than" in str(sol)
    assert_allclose(sol.x, 2e6**0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "F",
    [
        lambda x: (x * x - 2) ** 2,
        lambda x: jnp.abs(x * x - 2),
        lambda x: jnp.cbrt(x * x - 2),
        lambda x: (x * x + 1e8) - jnp.maximum(1e8, x) - 2 + 1e-9,
    ],
    ids=["double", "kink", "cusp", "noisy"],
)
def test_a_root_that_is_not_simple_is_still_a_root(F):
    sol = nl.solve(F, 2**0.5)
    assert sol.success
    assert_allclose(sol.x, 2**0.5, rtol=1e-8)
