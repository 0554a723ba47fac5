"""Shared parts of the benchmark, the figures and the calibration."""
