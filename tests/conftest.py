import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The suite spends its time compiling, and the problems in it are tiny.
jax.config.update("jax_disable_most_optimizations", True)
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True, scope="module")
def release_compilations():
    yield
    jax.clear_caches()
