"""Example problems, shared by the demo, the notebooks and the benchmarks."""
