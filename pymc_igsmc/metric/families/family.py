"""What we know of a family, and its terms from a matrix of Fisher information."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import NoneType

from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.terms import (
    Matrix,
    Tangent,
    Term,
    batch_shape,
    double,
    factorise,
    parameters,
)

Information = Callable[..., Matrix]
Terms = Callable[[TensorVariable, Tangent], list[Term] | None]
# Expressions whose tangents make the rows, and the information in those coordinates.
Conditional = tuple[list[TensorVariable], Matrix]


@dataclass(frozen=True)
class Family:
    """Each part may be missing.

    ``likelihood`` gives an observed variable's terms of the metric, and ``prior`` those that tie a
    free one to its prior's parameters. ``frame`` gives, from those parameters, the location and the
    scale of a free one's coordinates, if its transform is of the type ``transform``.
    """

    likelihood: Terms | None = None
    prior: Terms | None = None
    frame: Callable[..., Sequence[TensorVariable]] | None = None
    transform: type = NoneType


def terms_of(
    information: Information, params: Sequence[TensorVariable], shape: tuple, tangent: Tangent
) -> list[Term] | None:
    return factorise(information(*map(double, params)), [tangent(p) for p in params], shape)


def as_likelihood(information: Information, coordinates: Callable | None = None) -> Terms:
    """From one observation's information in the op's parameters, or in ``coordinates`` of them."""

    def terms(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
        params = parameters(rv) if coordinates is None else coordinates(*parameters(rv))
        return terms_of(information, params, batch_shape(rv), tangent)

    return terms


def as_prior(conditional: Callable[..., Conditional]) -> Terms:
    """From a function of the variable and the op's parameters."""

    def terms(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
        coordinates, matrix = conditional(double(rv), *map(double, parameters(rv)))
        return factorise(matrix, [tangent(c) for c in coordinates], batch_shape(rv))

    return terms
