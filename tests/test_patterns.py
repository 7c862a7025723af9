"""The detected pattern holds every nonzero of the dense Jacobian, and little else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental import sparse
from numpy.testing import assert_allclose

import nlsfp_jax as nl
from nlsfp_jax.sparsity import cost
from nlsfp_jax.sparsity.detect import detect
from nlsfp_jax.sparsity.pattern import Pattern

N = 12
INDEX = np.random.default_rng(0).integers(0, N, N)
BAND = np.eye(N) + np.eye(N, k=2) / 3
STORED = nl.SparseMatrix(scipy.sparse.csr_array(BAND))


def blocks(x):
    return x.reshape(-1, 2)


def written(i, carry):
    x, out = carry
    return x, out.at[i].set(x[i] * x[(i + 3) % N])


# Each maps N numbers to N, with a pattern that can be found exactly.
EXACT = {
    "elementwise": lambda x: jnp.sin(x) + x**2,
    "roll": lambda x: x * jnp.roll(x, 1),
    "slices": lambda x: jnp.concatenate([x[1::2], x[::2][::-1]]),
    "pad": lambda x: jnp.diff(jnp.pad(x, 1), 2),
    "transpose": lambda x: x.reshape(3, 4).T.ravel(),
    "stack": lambda x: jnp.stack(jnp.split(x, 2), 1).ravel(),
    "broadcast": lambda x: (blocks(x) * blocks(x)[:, :1]).ravel(),
    "sum": lambda x: x + jnp.repeat(blocks(x).sum(1), 2),
    "gather": lambda x: x[INDEX],
    "scatter add": lambda x: jnp.zeros(N).at[INDEX].add(x),
    "scatter set": lambda x: x.at[np.array([1, 5])].set(x[8:10]),
    "update": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (2,), (3,)), (7,)),
    "mask": lambda x: jnp.where(INDEX > 5, x, x[::-1]),
    "complex": lambda x: jnp.abs(2 + jnp.exp(1j * lax.complex(x, x[INDEX]))),
    "matrix": lambda x: BAND @ x,
    "right matrix": lambda x: (x.reshape(3, 4) @ BAND[:4, :4]).ravel(),
    "einsum": lambda x: jnp.einsum("bij,bjk->bik", *[x.reshape(3, 2, 2)] * 2).ravel(),
    "stored matrix": lambda x: STORED @ x,
    "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, 0, 2]), "same"),
    "scan": lambda x: lax.scan(lambda last, v: (v, last * v), jnp.ones(2), blocks(x))[1].ravel(),
    "reverse scan": lambda x: lax.scan(lambda c, v: (c + v, c), 0.0, x, reverse=True)[1],
    "counted loop": lambda x: lax.fori_loop(0, N, written, (x, jnp.zeros(N)))[1],
    "jit": jax.jit(lambda x: jax.nn.softplus(x[::-1])),
}
# For these it is a superset.
SAFE = {
    "cumsum": lambda x: jnp.cumsum(x.reshape(4, 3), 1).ravel(),
    "sort": lambda x: jnp.sort(blocks(x)).ravel(),
    "data index": lambda x: x[jnp.argmax(x)] * x,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[::-1], lambda: x),
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1][INDEX]), (0, x)
    )[1],
    "solve": lambda x: jnp.linalg.inv(x.reshape(3, 2, 2) + 9 * np.eye(2)[None]).ravel(),
    "fft": lambda x: jnp.fft.fft(x.reshape(3, 4)).real.ravel(),
}
ALL = EXACT | SAFE
X = np.random.default_rng(1).uniform(0.3, 1, N)


def detected(fn):
    return detect(jax.make_jaxpr(fn)(X), [], 10**6).toarray()


@pytest.mark.parametrize("name", EXACT)
def test_exact(name):
    assert (detected(EXACT[name]) == (jax.jacfwd(EXACT[name])(X) != 0)).all()


@pytest.mark.lax_promotion
@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_jax_sparse_types(kind):
    A = kind.fromdense(BAND)
    assert (detected(lambda x: A @ x) == (BAND != 0)).all()


@pytest.mark.parametrize("name", ["cumsum", "sort", "solve", "fft"])
def test_blocks_stay_apart(name):
    assert detected(SAFE[name]).sum() <= 4 * N


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(sorted(ALL)), min_size=1, max_size=4))
def test_random_compositions(names):
    def composed(x):
        for name in names:
            x = ALL[name](x)
        return x

    J, pattern = np.asarray(jax.jit(jax.jacfwd(composed))(X)), Pattern(detected(composed))
    assert pattern.csr.toarray()[J != 0].all()
    products = jax.jit(lambda J: pattern.compress(lambda v: J @ v, X))(J)
    assert_allclose(pattern.expand(np.asarray(products)).toarray(), J, atol=1e-12)


def test_a_long_row_and_column_cost_a_product_each():
    n = 1000
    fn = jax.make_jaxpr(lambda x: jnp.append(x[-1] * jnp.diff(x[:-1]), x.sum()))(np.ones(n))
    assert Pattern(detect(fn, [], 10**5)).products <= 4


def test_a_dense_jacobian_is_given_up_early():
    assert detect(jax.make_jaxpr(lambda x: x - x.mean())(np.ones(10**5)), [], 10**6) is None


def test_fill_in_is_foreseen():
    n, rng = 60_000, np.random.default_rng(0)
    expander = scipy.sparse.random_array((n, n), density=6 / n, rng=rng) + scipy.sparse.eye_array(n)
    band = scipy.sparse.diags_array([1.0] * 7, offsets=range(-3, 4), shape=(n, n))
    assert cost.estimate(expander.tocsr()).entries > 1e8 > 50 * cost.estimate(band.tocsr()).entries
