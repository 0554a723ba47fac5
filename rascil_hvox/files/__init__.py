"""MeasurementSets, FITS and RASCIL's HDF5."""
