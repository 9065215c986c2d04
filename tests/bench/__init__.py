"""The benchmarks behind `make bench`. They drive real sites through `tests.rig`."""
