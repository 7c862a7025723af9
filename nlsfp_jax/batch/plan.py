"""How a batch is to be worked through."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from nlsfp_jax.checks import check_count
from nlsfp_jax.control.loops import count
from nlsfp_jax.engine.job import Settings
from nlsfp_jax.linalg.dense import MOST_COLUMNS_UNROLLED
from nlsfp_jax.problems.spec import Spec
from nlsfp_jax.tracing.lanes import lanewise

# The numbers that a pool holds, and its most lanes: a CPU's fits its cache, and an
# accelerator's fills the device. A power of two leaves no vector instruction part empty.
_CPU_POOL, _ACCELERATOR_POOL = (2**15, 256), (2**25, 2**14)
_VECTORS_IN_A_LANE = 20
# Short of this many lanes, launching kernels costs more than leaving the cache by this factor.
_NARROW, _OVERFILL = 64, 4
_FEWEST = 8  # problems. A CPU takes fewer one at a time, which compiles in half the time.
_MERGED = 64  # lanes at least, if a step is all products with matrices that they may share
# A refill costs about a step, so it waits until only these eighths of the lanes are busy. With one
# unknown it costs several.
_BUSY, _BUSY_WITH_ONE = 6, 3
STEPS_IN_A_ROUND = 8  # at most, on an accelerator. Newton's method seldom needs more.


@dataclasses.dataclass(frozen=True)
class Plan:
    """The options of a batch that shape the compiled program."""

    settings: Settings
    width: int
    on_cpu: bool
    lanes_last: bool  # whether `lanewise` pays: only for small operations, and only on a CPU
    busy_eighths: int
    stop_at_first: bool

    @classmethod
    def of(
        cls,
        spec: Spec,
        settings: Settings,
        size: Any,
        width: int | None = None,
        mesh: Any = None,
        stop_at_first: bool = False,
    ) -> "Plan":
        """`size` is the number of problems."""
        on_cpu = (mesh.devices.flat[0].platform if mesh else jax.default_backend()) == "cpu"
        n, m = spec.F.input.size, spec.F.output.size
        lanes_last = on_cpu and n <= MOST_COLUMNS_UNROLLED
        if width is not None:
            check_count(width, "width", least=1)
        else:
            numbers, most = _CPU_POOL if on_cpu else _ACCELERATOR_POOL
            fitting = int(np.clip(numbers // (n * m + _VECTORS_IN_A_LANE * (n + m)), 1, most))
            width = 2 ** (fitting.bit_length() - 1)
            if on_cpu:
                few = not jax.export.is_symbolic_dim(size) and size < _FEWEST
                few &= not stop_at_first and not settings.method._is_brief
                # Where LAPACK does the work of a step, a CPU gains nothing by lanes.
                gains = lanes_last and width > 1 and not few
                width = max(width, min(_NARROW, _OVERFILL * width)) if gains else 1
            width = max(width, _MERGED) if spec.iterative else width
        return cls(
            settings=settings,
            width=width,
            on_cpu=on_cpu,
            lanes_last=lanes_last,
            busy_eighths=_BUSY if n > 1 else _BUSY_WITH_ONE,
            stop_at_first=stop_at_first,
        )

    def each(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn` in each lane of arrays that have their lanes last."""
        return lanewise(fn, *args) if self.lanes_last else jax.vmap(fn, -1, -1)(*args)


class Shard(NamedTuple):
    """What one device needs to know about the whole batch."""

    offset: Array | int = 0  # of its first problem
    axes: tuple[str, ...] = ()

    def anywhere(self, flag: Array, plan: Plan) -> Array:
        """Devices keep in step only to learn of a winner; otherwise each goes its own way."""
        return lax.psum(count(flag), self.axes) > 0 if plan.stop_at_first and self.axes else flag


ALONE = Shard()
