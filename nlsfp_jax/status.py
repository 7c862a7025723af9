"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    FEASIBLE = 0
    STATIONARY = 1
    STALLED = 2
    MAX_STEPS = 3
    NONFINITE = 4
    INVALID_SET = 5
    CANCELLED = 6
