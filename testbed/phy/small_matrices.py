"""Stacks of the small matrices that join LEDs to photodiodes, one for each subcarrier.

NumPy calls BLAS or LAPACK for each matrix, which for a single LED costs a hundred times the sum.
"""

import numpy as np

from drivers.base.arrays import Complex


def small_product(left: Complex, right: Complex) -> Complex:
    """``left @ right``."""
    product: Complex = left * right if left.shape[-1] == 1 else left @ right
    return product


def small_solve(matrices: Complex, right: Complex) -> Complex:
    """``matrices^-1 @ right``."""
    solved: Complex = (
        right / matrices if matrices.shape[-1] == 1 else np.linalg.solve(matrices, right)
    )
    return solved


def row_products(left: Complex, right: Complex) -> Complex:
    """``left @ right^H``."""
    if left.shape[-2] == right.shape[-2] == 1:
        return np.asarray(np.einsum("...k,...k", left, right.conj()))[..., None]
    product: Complex = left @ right.conj().swapaxes(-1, -2)
    return product
