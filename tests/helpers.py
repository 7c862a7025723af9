import contextlib
import io
import logging

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose


def with_jacobians(fn, reverse=True):
    """The value of `fn` and its Jacobian in each mode, from one compilation of its solve."""

    def evaluate(p):
        value, push = jax.linearize(fn, p)
        jacobians = [jax.jacfwd(push)(p), *([jax.jacrev(push)(p)] if reverse else [])]
        return value, jacobians

    return jax.jit(evaluate)


def check_jacobian(fn, *points, reverse=True, step=1e-5):
    """Compare JAX's Jacobians of `fn` with central differences at each point."""
    call = with_jacobians(fn, reverse)
    for p in map(np.asarray, points):
        columns = [(call(p + e)[0] - call(p - e)[0]) / (2 * step) for e in step * np.eye(p.size)]
        for jacobian in call(p)[1]:
            assert_allclose(jacobian, np.stack(columns, -1), rtol=1e-5, atol=1e-5)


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


OHMS = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
OHMS = np.array([*OHMS, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872], float)


def thermistor(b):
    """Meyer's, which is NIST's MGH10."""
    return b[0] * jnp.exp(b[1] / (np.arange(50.0, 130, 5) + b[2])) - OHMS
