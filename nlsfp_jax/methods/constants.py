"""The settings of the trust-region method, checked against the paper's inequalities."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nlsfp_jax.checks import check_choice, check_count, check_flag, make_positive
from nlsfp_jax.linalg.sparse_matrix import is_scipy_sparse
from nlsfp_jax.models.choice import MODELS
from nlsfp_jax.sparsity.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class Constants:
    """The fields of `TrustRegion`, which documents them."""

    model: str = "auto"
    _: dataclasses.KW_ONLY
    mu1: float = 0.01
    mu2: float = 0.9
    mu3: float = 1.0
    nu1: float = 1.0
    nu2: float = 0.01
    nu3: float = 0.1
    nu4: float = math.inf
    nu5: float = 1.1
    eta1: float = 1e-4
    eta2: float = 0.75
    gamma1: float = 1e-4
    gamma2: float = 0.5
    gamma3: float = 10.0
    initial_radius: float | None = None
    passes: int | None = None
    scaling: bool = True
    nonmonotone: int = 5
    escape: bool = True
    retry: bool = True
    matrix_free: bool | None = None
    preconditioner: Callable | None = None
    sparsity: Any = None

    def __post_init__(self) -> None:
        check_choice(self.model, "model", MODELS)
        constants = [name for name in vars(self) if name[-1].isdigit() and name != "nu4"]
        make_positive(self, *constants, "initial_radius")
        make_positive(self, "nu4", finite=False)
        rules = {
            "0 < mu1 < mu2 < 1": self.mu1 < self.mu2 < 1,
            "0 < mu3 <= 1": self.mu3 <= 1,
            "0 < nu2 <= 1": self.nu2 <= 1,
            "0 < nu3 < nu1 <= nu5": self.nu3 < self.nu1 <= self.nu5,
            "0 < eta1 < eta2 < 1": self.eta1 < self.eta2 < 1,
            "0 < gamma1 <= gamma2 < 1 <= gamma3": self.gamma1 <= self.gamma2 < 1 <= self.gamma3,
        }
        for rule, holds in rules.items():
            if not holds:
                values = [
                    f"{word} = {vars(self)[word]}"
                    for word in rule.split()
                    if word.isalnum() and not word.isdigit()
                ]
                raise ValueError(f"TrustRegion needs {rule}, but has {', '.join(values)}.")
        check_count(
            int(self.nonmonotone) if self.nonmonotone is False else self.nonmonotone, "nonmonotone"
        )
        if self.passes is not None:
            check_count(self.passes, "passes")
        for name in ("scaling", "escape", "retry"):
            check_flag(vars(self)[name], name)
        if self.matrix_free is not None:
            check_flag(self.matrix_free, "matrix_free")
        if self.sparsity is not None and not isinstance(self.sparsity, Pattern):
            object.__setattr__(self, "sparsity", _pattern(self.sparsity))


def _pattern(sparsity: Any) -> Pattern | bool:
    if sparsity is False:
        return False
    if not is_scipy_sparse(sparsity) and np.ndim(sparsity) != 2:
        raise TypeError(
            f"sparsity must be a matrix, dense or sparse, or False, but is {sparsity!r}."
        )
    return Pattern(sparsity if is_scipy_sparse(sparsity) else np.asarray(sparsity))
