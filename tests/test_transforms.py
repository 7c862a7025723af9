"""Compilation, `jit`, `vmap`, `shard_map` and lowering for accelerators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.batch.plan import Plan
from nlsfp_jax.examples import panda

pytestmark = pytest.mark.usefixtures("pooled")

STARTS, TARGETS = panda.random_problems(jax.random.key(0), 6)


def reach(x0, target):
    return nl.solve(
        panda.pose_error,
        x0,
        nl.Box(panda.LOWER, panda.UPPER),
        args=(target,),
        history=True,
        max_steps=15,
    )


def test_plain_jit_and_vmap_agree_and_stay_in_c():
    batch = jax.vmap(reach)(STARTS, TARGETS)
    for call in (reach, jax.jit(reach)):
        for i in range(6):
            sol = call(STARTS[i], TARGETS[i])
            assert sol.status == batch.status[i]
            assert_allclose(sol.x, batch.x[i], atol=1e-6)
    trials = np.asarray(batch.history.trial)
    assert not ((trials < panda.LOWER) | (trials > panda.UPPER)).any()


def test_args_may_hold_flags_and_functions():
    sol = nl.solve(lambda x, fn, flip: fn(x) - (2 if flip else 3), 0.0, args=(jnp.exp, True))
    assert_allclose(sol.x, np.log(2))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "call", [lambda x, t: reach(x[0], t[0]).x, lambda x, t: panda.solve_all(x, t).x]
)
def test_lowers_for_accelerators(call, platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # which chooses the plan
    exported = jax.export.export(jax.jit(call), platforms=[platform])(
        STARTS.astype("float32"), TARGETS.astype("float32")
    )
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    "roots",
    [
        jax.vmap(lambda p: nl.solve(lambda x: x**2 - p, 1.0).x),
        lambda p: nl.solve(lambda x, p: x**2, jnp.ones(4), Q=nl.Point(p), args=(p,)).x,
        lambda p: nl.solve_batch(lambda x, p: x**2 - p, 1.0, args=(p,), batched=("args",)).x,
        jax.vmap(lambda p: nl.nearest(lambda x: x**2 - p, 1.0).x),
        jax.vmap(lambda p: nl.fit(lambda x: x**2 - p + jnp.array([-1.0, 1]), 1.0).x),
    ],
)
def test_inside_shard_map(roots):
    mesh, p = jax.sharding.Mesh(jax.devices(), ("d",)), jnp.arange(1.0, 9)
    sharded = jax.jit(jax.shard_map(roots, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))
    value, pull = jax.vjp(sharded, p)
    assert_allclose(value, np.sqrt(p))
    assert_allclose(pull(jnp.ones(8))[0], 0.5 / np.sqrt(p))


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_each_plan_solves_and_lowers(backend, monkeypatch):
    """The plan of a batch depends on the default backend. Both run here, on the CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    plans, of = [], Plan.of
    monkeypatch.setattr(Plan, "of", lambda *args: plans.append(of(*args)) or plans[-1])
    jax.clear_caches()

    def F(x, p):  # From x = 0 the first run fails. With p < 0 there is no root.
        return jnp.array([x[0] ** 2 - p, x[1] - x[0]])

    def batch(x0, p):
        sol = nl.solve_batch(F, x0, nl.Box(0, 9), args=(p,), batched=("x0", "args"))
        return sol.x[:, 1].sum(), sol

    def projection(p):
        return nl.nearest(lambda x: x.sum() - p, jnp.zeros(2)).x[0]

    p, x0 = jnp.array([4.0, 9, -1, 1]), jnp.ones((4, 2)).at[1].set(0)
    slopes, sol = jax.grad(batch, 1, has_aux=True)(x0, p)
    assert sol.success.tolist() == [True, True, False, True]
    assert sol.status[2] == nl.Status.STATIONARY
    assert_allclose(slopes, [1 / 4, 1 / 6, 0, 1 / 2], atol=1e-9)
    assert_allclose(jax.vmap(projection)(p), p / 2)
    assert plans and all(plan.on_cpu == plan.lanes_last == (backend == "cpu") for plan in plans)

    for platform in ["cuda", "tpu"] if backend == "gpu" else ["cpu"]:
        both = jax.jit(lambda x0, p: (batch(x0, p)[0], jax.vmap(projection)(p)))
        exported = jax.export.export(both, platforms=[platform])(x0, p)
        assert "callback" not in exported.mlir_module()
