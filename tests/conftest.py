import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The suite spends its time compiling, and the problems in it are tiny.
jax.config.update("jax_disable_most_optimizations", True)
FLAGS = (
    "--xla_backend_extra_options="
    "xla_cpu_small_while_loop_byte_threshold=10000000,xla_cpu_disable_tiled_emitter=true"
)
# XLA aborts on a flag that it does not know, so these go only to versions that have them.
if jax.__version_info__ < (0, 13):
    FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
jax.config.update("jax_num_cpu_devices", 2)
gc.set_threshold(100_000)  # Tracing makes so many objects that collecting them takes a tenth of it.


@pytest.fixture(autouse=True)
def promotion(request):
    """Tests marked `lax_promotion` run code, of other packages or of users, that needs it."""
    if request.node.get_closest_marker("lax_promotion") is None:
        yield
    else:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            yield


@pytest.fixture
def pooled(monkeypatch):
    """Even a batch of a few problems runs in lanes."""
    monkeypatch.setattr("nlsfp_jax.batch.plan._FEWEST", 0)


@pytest.fixture(autouse=True, scope="module")
def release_compilations():
    yield
    jax.clear_caches()
