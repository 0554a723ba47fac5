"""The defaults of the array functions and of RASCIL's. Those of whole jobs are declared in `options/`."""

# The relative error of a transform.
ARRAY_EPSILON = 1e-6
RASCIL_EPSILON = 1e-12  # That of ng.

METHOD = "auto"
ANISOTROPY = 1.0

ORDER = "ring"
ORDERS = ("ring", "nested")
FRAME = "icrs"
FRAMES = ("icrs", "galactic")
POLARISATION_FRAME = "stokesI"
CONVENTION = "ng"
