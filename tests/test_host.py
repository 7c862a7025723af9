"""The host's factors are freed."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import nlsfp_jax as nl
from nlsfp_jax.host import workspace

STATM = Path("/proc/self/statm")


def megabytes():
    return int(STATM.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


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
