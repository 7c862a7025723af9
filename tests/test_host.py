"""Calls to the host return, and its factors are freed."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import nlsfp_jax as nl
from nlsfp_jax.host import workspace
from nlsfp_jax.host.call import on_host

STATM = Path("/proc/self/statm")


def megabytes():
    return int(STATM.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def test_every_device_calls_the_host_at_once():
    """With large operands, and as many devices as cores, JAX's own callback can deadlock."""

    def count(v):
        return jax.lax.fori_loop(
            0, 100, lambda _, v: on_host(lambda a: a + 1, v.size, True, v)[0], v
        )

    mesh = jax.sharding.Mesh(jax.devices(), ("d",))
    spread = jax.shard_map(count, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    assert (jax.jit(spread)(jnp.zeros(200_000)) == 100).all()


@pytest.mark.skipif(not STATM.exists(), reason="reads the resident size as Linux gives it")
def test_gradients_of_an_unsymmetric_solve_run_in_flat_memory():
    def transport(u, wind):
        v = jnp.pad(u, 1)
        diffusion = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u
        return diffusion - wind * (u - v[:-2, 1:-1]) + 1e-3

    def total(wind):
        return nl.solve(transport, jnp.zeros((50, 50)), args=(wind,)).x.sum()

    slope, sizes, others = jax.jit(jax.grad(total)), [], set(workspace._workspaces)
    for k in range(200):
        assert slope(0.1 + 1e-3 * k) < 0
        sizes.append(megabytes())
    assert sizes[-1] - sizes[20] < 50  # Leaked factors would take a megabyte each.

    assert set(workspace._workspaces) - others
    del slope
    jax.clear_caches()
    gc.collect()
    assert not set(workspace._workspaces) - others
