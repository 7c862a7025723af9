"""Cones, balls and large minimisations, each beside the peer that its users would choose.

OPENBLAS_NUM_THREADS=1 python benchmarks/beyond_boxes.py [--seed 0] [PATTERN ...]
"""

import argparse
import fnmatch
import functools

import jax
from control import control
from correlation import correlation
from imaging import deblurring, tomography
from landing import landing
from regression import regression
from timing import header, row

import nlsfp_jax as nl

# The first size of each is the one that the defaults were tuned on.
WORK = {
    "landing": (landing, 50, 500),
    "tomography": (tomography, 128, 64),
    "deblurring": (deblurring, 128, 256),
    "correlation": (correlation, 50, 20, 120),
    "correlation, block fixed": (functools.partial(correlation, block=8), 50),
    "control": (control, 30, 50),
    "regression": (regression, 1000, 2000),
    "regression, constrained": (functools.partial(regression, fair=True), 1000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*", default=["*"], help="such as 'landing 50'")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    columns = ["work", "status", "steps", "first call", "seconds", "peer", "its", "ratio", "check"]
    header(f"Seed {options.seed}", columns)
    for name, (compare, *sizes) in WORK.items():
        for size in sizes:
            if any(fnmatch.fnmatch(f"{name} {size}", pattern) for pattern in options.patterns):
                ours, other, peer, note = compare(size, options.seed)
                status, times = nl.Status(int(ours.result.status)).name, (ours.first, ours.warm)
                ratio = ours.warm / other.warm
                row(
                    f"{name} {size}",
                    status,
                    ours.result.steps,
                    *times,
                    peer,
                    other.warm,
                    ratio,
                    note,
                )
                jax.clear_caches()
