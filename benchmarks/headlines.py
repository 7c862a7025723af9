"""Every figure of the README, each from its own script in a process of its own.

python benchmarks/headlines.py DATA

`DATA` holds `cutest_names.txt` and `tg119.npz`. It takes about an hour on two cores.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
QUICK_TO_COMPILE = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # for counts, not for times


def commands(data: Path) -> list[tuple[list, dict[str, str]]]:
    return [
        (["panda.py", "throughput"], ONE_THREAD),
        (["fits.py"], ONE_THREAD),
        (["multistart.py"], ONE_THREAD),
        (["everyday.py", "batches", "first_calls"], ONE_THREAD),
        (["layers.py"], {}),
        (["projection.py"], ONE_THREAD),
        (["training.py", "projection"], {}),
        (["sparse.py", "feasible", "optimal"], ONE_THREAD),
        (["beyond_boxes.py", "--seed", "1"], ONE_THREAD),
        (["radiotherapy.py", data / "tg119.npz"], {}),
        (["cutest.py", data, "--jobs", "2"], QUICK_TO_COMPILE),
        (["traps.py", "--seed", "10604"], {}),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    for (script, *arguments), settings in commands(parser.parse_args().data):
        command = [sys.executable, Path(__file__).with_name(script), *arguments]
        subprocess.run(command, env=os.environ | settings, check=True)
