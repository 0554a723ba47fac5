"""Reads cells straight from the files of casacore's storage managers, as its source in tables/DataMan lays them out.

python-casacore holds the GIL, and spends 60 to 200 ns on each cell of a small column. Whatever is not understood here
raises `NotUnderstoodError`, and is left to casacore.
"""
