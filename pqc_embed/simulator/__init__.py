"""The exact simulator: programs, passes, the planner and the kernels, in NumPy and Numba."""
