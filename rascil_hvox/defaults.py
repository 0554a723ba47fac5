"""Every default that a user meets, for signatures and for --help alike. Nothing is imported, so --help stays quick."""

# The relative error of a transform.
ARRAY_EPSILON = 1e-6
PIPELINE_EPSILON = 1e-5  # The tightest that works in float32.
RASCIL_EPSILON = 1e-12  # That of ng.

METHOD = "auto"
ANISOTROPY = 1.0

ORDER = "ring"
FRAME = "icrs"
POL = "I"
POLS = ("I", "Q", "U", "V", "IQ", "IV", "IQUV", "XX", "YY", "RR", "LL")
POLARISATION_FRAME = "stokesI"
CHANNELS_OUT = 1

WEIGHTING = "natural"
ROBUST = 0.0
RANK_FILTER = 3.0
MIN_UV = 0.0  # wavelengths
MAX_UV = float("inf")

NITER = 0
NMAJOR = 100
GAIN = 0.1
MGAIN = 0.8
THRESHOLD = 0.0  # Jy/beam
AUTO_THRESHOLD = 0.0  # sigmas
AUTO_MASK = 0.0  # sigmas
SCALE_BIAS = 0.6

BEAM_CUT = 0.05
UNIT = "Jy/beam"
UNITS = ("Jy/beam", "K")
MODEL_UNITS = ("Jy/pixel", "Jy/sr", "K")

CONVENTION = "ng"
MODEL_COLUMN = "MODEL_DATA"
STRETCH = "linear"
STRETCHES = ("linear", "log")
