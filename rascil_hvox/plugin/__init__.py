"""Makes RASCIL honour gridder="hvox". The only part of the package that touches RASCIL's functions."""
