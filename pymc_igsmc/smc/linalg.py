"""Small Cholesky factors, one for each particle, without NumPy's cost per matrix."""

import math

import numba
import numpy as np

_compiled = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}
)
_SMALLEST_PIVOT = 1e-14


@_compiled
def _factor_in_place(matrices: np.ndarray, log_determinants: np.ndarray) -> None:
    size = matrices.shape[1]
    inverses = np.empty(size)
    for n in range(len(matrices)):
        product, total = 1.0, 0.0
        for i in range(size):
            for j in range(i + 1):
                rest = matrices[n, i, j]
                for k in range(j):
                    rest -= matrices[n, i, k] * matrices[n, j, k]
                if j < i:
                    matrices[n, i, j], matrices[n, j, i] = rest * inverses[j], 0.0
                else:
                    pivot = max(abs(rest), _SMALLEST_PIVOT * abs(matrices[n, i, i]), 1e-200)
                    matrices[n, i, i] = math.sqrt(pivot)
                    inverses[i] = 1 / matrices[n, i, i]
            product *= matrices[n, i, i]
            if not 1e-100 < product < 1e100:
                product, total = 1.0, total + math.log(product)
        log_determinants[n] = total + math.log(product)


def cholesky(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite each matrix with its lower factor, and return it with its log determinant.

    A pivot that is negative or lost to rounding is replaced by a positive one. The result is then
    the factor of a nearby positive-definite matrix, and still a function of the input alone.
    """
    matrices = np.ascontiguousarray(matrices)
    log_determinants = np.empty(len(matrices))
    _factor_in_place(matrices, log_determinants)
    return matrices, log_determinants


@_compiled
def _substitute(factors: np.ndarray, x: np.ndarray, transposed: bool) -> None:
    size = x.shape[1]
    for n in range(len(x)):
        if transposed:
            for i in range(size - 1, -1, -1):
                solved = x[n, i] / factors[n, i, i]
                x[n, i] = solved
                for k in range(i):
                    x[n, k] -= factors[n, i, k] * solved
        else:
            for i in range(size):
                rest = x[n, i]
                for k in range(i):
                    rest -= factors[n, i, k] * x[n, k]
                x[n, i] = rest / factors[n, i, i]


def solve(factors: np.ndarray, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
    """``L⁻¹ v``, or ``L⁻ᵀ v``, for each particle."""
    x = np.array(vectors, dtype=float, order="C")
    _substitute(factors, x, transposed)
    return x


def inverse_factor(factors: np.ndarray) -> np.ndarray:
    units = np.eye(factors.shape[1])
    return np.stack([solve(factors, np.broadcast_to(u, factors.shape[:2])) for u in units], axis=2)


def squared_norm(x: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", x, x)


def covariance_factor(points: np.ndarray) -> np.ndarray:
    """The lower factor of the points' covariance, even if too few of them are distinct."""
    size = points.shape[1]
    centred = points - points.mean(axis=0)
    scale = np.abs(centred).max(axis=0)
    scale = np.where(scale > 0, scale, 1e-6 * np.abs(points[0]) + 1e-9)
    covariance = (centred / scale).T @ (centred / scale) / len(points)
    diagonal = np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0)
    ridge = 1e-13 if n_distinct(points) > 2 * size + 2 else 0.5
    factors, _ = cholesky((covariance + ridge * np.diag(diagonal))[None])
    return scale[:, None] * factors[0]


def n_distinct(points: np.ndarray) -> int:
    scale = np.ptp(points, axis=0) + 1e-300
    return len(
        np.unique(
            ((points - points[0]) / scale * np.sqrt(np.arange(2, len(scale) + 2))).sum(axis=1)
        )
    )
