import contextlib
import io
import logging

import jax
import numpy as np
from numpy.testing import assert_allclose


def check_jacobian(fn, *points, modes=(jax.jacfwd, jax.jacrev), step=1e-5):
    """Compare JAX's Jacobians of `fn` with central differences at each point."""
    value, jacobians = jax.jit(fn), [jax.jit(mode(fn)) for mode in modes]
    for p in map(np.asarray, points):
        columns = [(value(p + e) - value(p - e)) / (2 * step) for e in step * np.eye(p.size)]
        for jacobian in jacobians:
            assert_allclose(jacobian(p), np.stack(columns, -1), rtol=1e-5, atol=1e-5)


@contextlib.contextmanager
def compilations(name="run"):
    """Yields a function that counts the compilations of `name` so far."""
    stream = io.StringIO()
    handler, logger = logging.StreamHandler(stream), logging.getLogger("jax")
    logger.addHandler(handler)
    try:
        with jax.log_compiles():
            yield lambda: stream.getvalue().count(f"Finished XLA compilation of jit({name})")
    finally:
        logger.removeHandler(handler)
