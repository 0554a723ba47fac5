"""MeasurementSets, through python-casacore."""
