"""Stokes parameters and correlation products. The only place where they are defined."""

from collections.abc import Sequence

import numpy as np

FRAMES = {
    "stokesI": ("I",),
    "stokesIQ": ("I", "Q"),
    "stokesIV": ("I", "V"),
    "stokesIQUV": ("I", "Q", "U", "V"),
    "linear": ("XX", "XY", "YX", "YY"),
    "linearFITS": ("XX", "YY", "XY", "YX"),  # After "linear", which is what files of either order are read as.
    "linearnp": ("XX", "YY"),
    "circular": ("RR", "RL", "LR", "LL"),
    "circularnp": ("RR", "LL"),
}
STOKES = FRAMES["stokesIQUV"]
PARALLEL_HANDS = ("XX", "YY", "RR", "LL")
FITS_CODES = {
    "I": 1,
    "Q": 2,
    "U": 3,
    "V": 4,
    "RR": -1,
    "LL": -2,
    "RL": -3,
    "LR": -4,
    "XX": -5,
    "YY": -6,
    "XY": -7,
    "YX": -8,
}

# Each product in terms of (I, Q, U, V).
_IAU: dict[str, tuple[complex, ...]] = {
    "I": (1, 0, 0, 0), "Q": (0, 1, 0, 0), "U": (0, 0, 1, 0), "V": (0, 0, 0, 1),
    "XX": (1, 1, 0, 0), "XY": (0, 0, 1, 1j), "YX": (0, 0, 1, -1j), "YY": (1, -1, 0, 0),
    "RR": (1, 0, 0, 1), "RL": (0, 1, 1j, 0), "LR": (0, 1, -1j, 0), "LL": (1, 0, 0, -1),
}  # fmt: skip
# RASCIL's circular cross hands are -i times the IAU's.
CONVENTIONS = {"IAU": _IAU, "RASCIL": _IAU | {"RL": (0, -1j, 1, 0), "LR": (0, -1j, -1, 0)}}
_PAIRS = (("XX", "YY"), ("XY", "YX"), ("RR", "LL"), ("RL", "LR"))


def frame_names(frame: object) -> tuple[str, ...]:
    """The products of a frame, given by name or as RASCIL's PolarisationFrame."""
    name = str(getattr(frame, "type", frame))
    if name not in FRAMES:
        raise ValueError(f"unknown polarisation frame {name!r}; the frames are {', '.join(FRAMES)}")
    return FRAMES[name]


def frame_of(names: Sequence[str]) -> str | None:
    return next((frame for frame, products in FRAMES.items() if products == tuple(names)), None)


def names_of_codes(codes: Sequence[int]) -> tuple[str, ...]:
    """The names of FITS's codes for Stokes parameters and products."""
    names = {code: name for name, code in FITS_CODES.items()}
    return tuple(names.get(code, f"type{code}") for code in codes)


def factor_to_mean_hands(convention: str, products: Sequence[str]) -> float:
    """What brings data in one of pyuvdata's conventions to I = (XX + YY) / 2."""
    if convention not in ("avg", "sum"):
        raise ValueError(f"its convention for Stokes I is {convention!r}, and must be 'avg' or 'sum'")
    return 2.0 if convention == "sum" and not set(products) <= set(STOKES) else 1.0


def is_lone_hand(products: Sequence[str]) -> bool:
    """RASCIL writes Stokes I as one parallel hand, and reads such a file as Stokes I."""
    return len(products) == 1 and products[0] in PARALLEL_HANDS


def conventions_differ(planes: Sequence[str], products: Sequence[str]) -> bool:
    """Whether it matters which convention is used: only for Q and U from circular feeds."""
    return bool({"Q", "U"} & set(planes) and {"RL", "LR"} & set(products))


def products_from_planes(products: Sequence[str], planes: Sequence[str], convention: str) -> np.ndarray:
    """The matrix (products, planes) that predicts. Stokes parameters that the image lacks are zero."""
    table = CONVENTIONS[convention]
    if set(planes) <= set(STOKES) and set(products) <= table.keys():
        return np.array([[table[product][STOKES.index(plane)] for plane in planes] for product in products], complex)
    if set(products) <= set(planes):
        return np.array([[product == plane for plane in planes] for product in products], complex)
    raise ValueError(f"cannot predict {' '.join(products)} from an image of {' '.join(planes)}")


def _pair_for(plane: str, products: Sequence[str], convention: str) -> tuple[str, str] | None:
    """Two of the products whose sum or difference gives a Stokes parameter."""
    if plane not in STOKES:
        return None
    for first, second in _PAIRS:
        if first in products and second in products and CONVENTIONS[convention][first][STOKES.index(plane)]:
            return first, second
    return None


def planes_from_products(planes: Sequence[str], products: Sequence[str], convention: str) -> np.ndarray:
    """The matrix (planes, products) that inverts. A plane needs the products where its row is not zero."""
    table = CONVENTIONS[convention]
    matrix = np.zeros((len(planes), len(products)), complex)
    for row, plane in zip(matrix, planes, strict=True):
        if plane in products:
            row[products.index(plane)] = 1
        elif pair := _pair_for(plane, products, convention):
            for product in pair:
                row[products.index(product)] = np.conj(table[product][STOKES.index(plane)]) / 2
        else:
            name = f"Stokes {plane}" if plane in STOKES else plane
            raise ValueError(f"cannot form {name} from the correlations present: {' '.join(products)}")
    return matrix


def combine(row: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values @ row`, never touching what a zero multiplies: it may be NaN."""
    total = np.zeros(values.shape[:-1], complex)
    with np.errstate(invalid="ignore", over="ignore"):
        for k in np.flatnonzero(row):
            total += values[..., k] * row[k]
    return total
