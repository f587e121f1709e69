"""The equations of `model` again, in numba: fast on a CPU, and tested against those."""
