"""Planners: each turns samples, a mesh and a budget into a list of blocks."""
