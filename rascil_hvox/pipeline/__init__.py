"""Continuum imaging on any mesh: weighting, CLEAN, restore, and the major cycle on one machine or on Dask."""
