"""Which linear algebra, and which solvers of the QP, serve a minimisation."""

from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Projector

# A step here takes many solves with an ill-conditioned matrix, so a dense one pays for longer
# than in `solve`: up to these many unknowns and operations.
_MOST_DENSE_COLUMNS, _MOST_DENSE_WORK = 1500, 5e9
# If each product reads as many numbers as the Hessian has, forming it costs only n/20 products.
_MOST_COLUMNS_WITH_DATA = 5000
_FEW_ROWS = 10  # With this many times fewer rows than columns, conjugate gradients end at once.
_MOST_HELD_ROWS = 20  # of J, each of which costs a gradient at every quasi-Newton step
_LARGEST_SPARSE_BLOCK = 64  # A block of a set is a dense block of the KKT matrix.
# With fewer variables and outputs than this, Newton's method on the penalties is as quick as a call
# to the conic solver. That takes over only after so many steps.
_SMALL, _PATIENCE, _NEVER = 200, 12, 2**30


def algebra_for(problem: Problem, projects: bool, data: int, matrix_free: bool | None) -> str:
    """`projects` tells whether the objective is the distance to a point.

    `data` counts the numbers that the objective captures or is given.
    """
    n, m, largest = problem.n, problem.m, max(map(_largest_block, (problem.C, problem.Q)))
    separable = problem.has_boxes or (problem.is_conic and largest <= _LARGEST_SPARSE_BLOCK)
    if matrix_free is None and problem.sparsity is not None and separable:
        return "sparse"
    if matrix_free is None:
        most = _MOST_COLUMNS_WITH_DATA if data >= n**2 else _MOST_DENSE_COLUMNS
        affordable = n <= most and m * n**2 <= _MOST_DENSE_WORK
        few_rows = projects and _FEW_ROWS * m <= n and not problem.is_small
        costly_set = (
            projects and problem.is_affine and _largest_block(problem.C) > _LARGEST_SPARSE_BLOCK
        )
        matrix_free = not affordable or few_rows or (costly_set and m < n)
    return "matrix-free" if matrix_free and problem.reverse else "dense"


def suits_quasi_newton(nlp: NLP) -> bool:
    """A large problem with bounds or few constraints, whose Hessian is not sparse."""
    problem = nlp.problem
    large = problem.n > _SMALL and nlp.algebra != "sparse" and nlp.target is None
    return large and problem.reverse and problem.C.is_box and problem.m <= _MOST_HELD_ROWS


def has_costly_hessian(nlp: NLP) -> bool:
    """Whether forming it costs far more than the few products that polishing can do with."""
    return nlp.algebra == "dense" and suits_quasi_newton(nlp)


def suits_range_space(nlp: NLP) -> bool:
    """A projection with no bounds on x, and with no more linear rows than unknowns."""
    problem = nlp.problem
    simple = nlp.is_linear_projection and problem.C.is_whole and problem.Q.is_box
    return simple and nlp.algebra == "dense" and 0 < problem.m <= problem.n


def is_solved_by_one_qp(nlp: NLP) -> bool:
    """Whether Newton's method on the penalties has the whole problem, and it is strictly convex."""
    return nlp.is_linear_projection and nlp.algebra == "dense" and nlp.problem.has_boxes


def suits_dual(nlp: NLP) -> bool:
    """A projection under linear rows, where iterating on their multipliers is the cheapest way."""
    iterates = nlp.algebra == "matrix-free" or (nlp.algebra == "sparse" and nlp.problem.C.blocks)
    return nlp.is_linear_projection and bool(iterates)


def suits_conic(nlp: NLP) -> bool:
    """With boxes, our interior-point method is the better one unless the model is exact.

    It corrects the inertia as it goes, where Clarabel needs a model that is convex everywhere.
    """
    problem = nlp.problem
    if nlp.algebra == "quasi-newton" or nlp.is_pooled:
        return False
    if problem.has_boxes:
        return nlp.algebra == "sparse" and nlp.is_quadratic
    return problem.is_conic and (nlp.algebra == "dense" or problem.sparsity is not None)


def relies_on_conic(nlp: NLP) -> bool:
    """Whether the only other solver of the QP is an iteration, which may take minutes."""
    return nlp.algebra == "sparse" and not nlp.problem.has_boxes


def first_wait(nlp: NLP) -> int:
    """The steps before a final one is sought, such as the dual method's or the conic solver's."""
    small = nlp.problem.n + nlp.problem.m < _SMALL or nlp.target is not None
    return _PATIENCE if nlp.algebra == "dense" and small and not is_solved_by_one_qp(nlp) else 0


def next_wait(nlp: NLP) -> int:
    """The same after the verdict has had their answer. To an exact model they have no other."""
    if relies_on_conic(nlp):
        return 0
    return _NEVER if nlp.is_quadratic else _PATIENCE


def _largest_block(S: Projector) -> int:
    return max((blocks.index.shape[1] for blocks in S.blocks), default=1)
