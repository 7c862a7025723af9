"""A second process finds every executable in JAX's persistent cache."""

import os
import subprocess
import sys

import jax

SCRIPT = """
import sys
import jax, jax.numpy as jnp, numpy as np
import nlsfp_jax as nl

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_disable_most_optimizations", True)

def F(x, p):
    return {"root": jnp.sqrt(x[0]) - p, "link": jax.nn.relu(x[1]) - x[0]}

def root(p):
    return nl.solve(F, np.ones(2), nl.Box(0, 9), args=(p,)).x[1]

assert np.allclose(jax.jit(jax.vmap(jax.grad(root)))(np.array([1.5, 2])), [3, 4])
assert nl.multistart(F, np.ones((3, 2)), args=(2.0,), method=nl.ProjectedNewton()).best.success
assert nl.nearest(lambda x: x.sum() - 1, np.ones(2), nl.Ball()).success
if sys.argv[2] == "host":
    sol = nl.solve(lambda x: 3 * x - jnp.roll(x, 1) + x**3 - 3, np.zeros(600))
    assert sol.success and sol.algebra == "sparse"
print(*(sum(event.endswith(kind) for event in events) for kind in ("cache_hits", "cache_misses")))
"""


def test_a_second_process_compiles_nothing(tmp_path):
    host = "host" if jax.__version_info__ >= (0, 11) else ""  # Older ones cache no callback.

    def hits_and_misses(seed):
        command = [sys.executable, "-c", SCRIPT, tmp_path, host]
        run = subprocess.run(
            command, env=os.environ | {"PYTHONHASHSEED": seed}, capture_output=True
        )
        assert run.returncode == 0, run.stderr.decode()
        return tuple(map(int, run.stdout.split()))

    first, second = hits_and_misses("1"), hits_and_misses("2")
    assert first[1] >= 3 and second == (sum(first), 0)
