"""Small loops that several kernels need."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .jit import helper, shared
from .simd import Vec, fma, following, item, lane, lanes, load, load_pairs_from, store, store_pairs_to, zeros

# Conversions inside kernels. Numba tests a signed index for being negative, which slows an inner loop.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
integer: Callable[[Any], int] = np.int64  # type: ignore[assignment]


@shared
def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


@helper
def clear(array: np.ndarray, start: int, stop: int) -> None:
    """Zero whole vectors."""
    zero = zeros(array, 1)
    for at in range(start, stop, lanes(zero)):
        store(array, at, zero)


@helper
def load_pairs(array: np.ndarray, offset: int) -> Vec:
    """A native complex vector from (real, imaginary) pairs."""
    return load_pairs_from(array, offset, offset + lanes(zeros(array, 1)))


@helper
def store_pairs(array: np.ndarray, offset: int, vector: Vec) -> None:
    store_pairs_to(array, offset, offset + lanes(vector), vector)


@helper
def store_first(array: np.ndarray, offset: int, vector: Vec, count: int) -> None:
    """Store at most `count` lanes, and leave alone what follows: another thread may be writing it."""
    if count >= lanes(vector):
        store(array, offset, vector)
    else:
        k = 0
        while k < count:
            array[unsigned(offset + k)] = lane(vector, k)
            k = following(k)


@helper
def four_rows(
    left: np.ndarray, left_at: int, row_step: int, term_step: int, right: np.ndarray, at: int, step: int, terms: int
) -> tuple[Vec, Vec, Vec, Vec]:
    """Four rows, one vector wide, of a matrix product.

    Row i is the sum over k < terms of left[left_at + i row_step + k term_step] times the vector at right[at + k step].
    """
    first = second = third = fourth = zeros(right, 1)
    k = 0
    while k < terms:
        vector = load(right, at + k * step, first)
        factors = left_at + k * term_step
        first = fma(vector, item(left, factors), first)
        second = fma(vector, item(left, factors + row_step), second)
        third = fma(vector, item(left, factors + 2 * row_step), third)
        fourth = fma(vector, item(left, factors + 3 * row_step), fourth)
        k = following(k)
    return first, second, third, fourth
