"""Visibilities: a module or a folder for each format, behind the interface of `inputs.py`."""
