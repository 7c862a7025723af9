"""The DC3 layer and its two networks, beside Pinet and a penalty, in float32.

pip install --no-deps pinet-hcnn && pip install jaxtyping equinox beartype
python benchmarks/training.py [projection] [linear] [curved]

Gaps are to IPOPT's minima on unseen inputs. They and the violations are computed in float64.
"""

import functools
import sys

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pinet
from timing import header, in_turns, row, timed

from nlsfp_jax.examples import dc3

jax.config.update("jax_enable_x64", False)

LANES, STEPS, UNSEEN = 512, 1000, 128
PINET_STEPS = (25, 50, 100, 150, 200, 300, 400, 600, 800, 1600)


def by_pinet(task: dc3.Task, steps: int) -> dc3.Layer:
    """Its rows get length 1, which it needs and we do not."""
    a, g = (jnp.linalg.norm(M, axis=1, keepdims=True) for M in (task.A, task.G))
    ceiling = (task.h[:, None] / g)[None]
    layer = pinet.Project(
        pinet.EqualityConstraint((task.A / a)[None], 0 * a[None], var_b=True),
        pinet.AffineInequalityConstraint((task.G / g)[None], ceiling - jnp.inf, ceiling),
    )

    def project(outputs: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        given = pinet.EqualityConstraintsSpecification(b=inputs[..., None] / a[None])
        raw = pinet.ProjectionInstance(x=outputs[..., None], eq=given)
        y = layer.call(y_raw=raw, n_iter=steps, n_iter_bwd=25)[0].x[..., 0]
        return y, jnp.ones(len(y), bool)

    return project


def projection() -> None:
    task = dc3.Task.random(jax.random.key(0), 100, curved=False)
    inputs = task.inputs(jax.random.key(1), LANES)
    z, w = jax.random.normal(jax.random.key(2), (2, LANES, 100))

    def with_gradient(layer: dc3.Layer) -> functools.partial:
        def loss(z: jax.Array) -> tuple[jax.Array, jax.Array]:
            y = layer(z, inputs)[0]
            return jnp.sum(w * y), y

        return functools.partial(jax.jit(jax.grad(loss, has_aux=True)), 3 * z)

    exact = task.project(3 * z, inputs)[0]
    errors = ((k, jnp.abs(by_pinet(task, k)(3 * z, inputs)[0] - exact).max()) for k in PINET_STEPS)
    steps = next(k for k, error in errors if error <= 1e-3)
    header(f"{LANES} projections with the gradient", ["layer", "ms", "compile (s)"])
    runs = in_turns([with_gradient(task.project), with_gradient(by_pinet(task, steps))], 5)
    for name, (_, first, warm) in zip(("nearest", f"Pinet, {steps} steps"), runs, strict=True):
        row(name, round(1e3 * warm), first - warm)


def by_ipopt(task: dc3.Task, inputs: np.ndarray) -> np.ndarray:
    Q, p, A, G, h, H = (None if v is None else casadi.DM(np.asarray(v, float)) for v in task)
    y, x = casadi.SX.sym("y", A.shape[1]), casadi.SX.sym("x", A.shape[0])
    rows = G @ y if H is None else H @ y**2 / 2 + G @ casadi.cos(y)
    f, g = Q.T @ y**2 / 2 + p.T @ casadi.sin(y), casadi.vertcat(A @ y - x, rows - h)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("dc3", "ipopt", {"x": y, "p": x, "f": f, "g": g}, quiet)
    floor, bound = np.repeat([0, -np.inf], A.shape[0]), np.inf if H is None else 5

    def least(x: np.ndarray) -> float:
        start = np.linalg.lstsq(np.array(A), x)[0]
        value = float(solver(x0=start, p=x, lbx=-bound, ubx=bound, lbg=floor, ubg=0)["f"])
        return value if solver.stats()["success"] else np.nan

    return np.array([least(x) for x in np.asarray(inputs, float)])


def compare(title: str, task: dc3.Task, layers: dict[str, dc3.Layer]) -> None:
    inputs = task.inputs(jax.random.key(2), UNSEEN)
    least = by_ipopt(task, inputs)
    columns = ["layer", "mean gap", "median gap", "worst violation", "seconds", "compile (s)"]
    header(f"{title}, {STEPS} steps; IPOPT solves {np.isfinite(least).sum()} of {UNSEEN}", columns)
    for name, layer in layers.items():
        lowered = jax.jit(functools.partial(dc3.train, task, layer, STEPS)).lower()
        call, compiling, _ = timed(lowered.compile, 0)
        weights, seconds, _ = timed(call, 0)
        y = layer(dc3.network(weights, inputs), inputs)[0]
        with jax.enable_x64(True):
            exact = jax.tree.map(lambda a: np.asarray(a, float), (task, y, inputs))
            gaps, violations = map(np.asarray, dc3.scores(*exact, least))
        shares = (f"{average(gaps):.2%}" for average in (np.nanmean, np.nanmedian))
        row(name, *shares, float(violations.max()), seconds, compiling)


def linear() -> None:
    task = dc3.Task.random(jax.random.key(0), 100, curved=False)
    pinets = {f"Pinet, {steps} steps": by_pinet(task, steps) for steps in (100, 400)}
    compare("Linear constraints", task, {"nearest": task.project, **pinets})


def curved() -> None:
    task = dc3.Task.random(jax.random.key(0), 20, curved=True)
    compare("Curved constraints", task, {"nearest": task.project, "penalty": dc3.unprojected})


if __name__ == "__main__":
    for part in sys.argv[1:] or ["projection", "linear", "curved"]:
        globals()[part]()
