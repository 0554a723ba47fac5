"""Whole jobs: continuum imaging on one machine or on Dask, its template, and predicting into a file."""
