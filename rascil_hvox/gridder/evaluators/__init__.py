"""Evaluators: each computes one block of the transform in its own way."""
