"""The monomials of a few variables up to a degree, and how they multiply."""

import functools
import itertools

import numpy as np


class Monomials:
    """Monomials sorted by degree: 1, then u[0], ..., u[dimension - 1], and so on.

    A polynomial keeps only the leading coefficients that its degree needs.
    """

    def __init__(self, dimension: int, order: int) -> None:
        self.dimension, self.order = dimension, order
        factors = [
            choice
            for degree in range(order + 1)
            for choice in itertools.combinations_with_replacement(range(dimension), degree)
        ]
        position = {choice: index for index, choice in enumerate(factors)}
        self.size = len(factors)
        self.degrees = np.array([len(choice) for choice in factors])
        self.exponents = np.array([[c.count(axis) for axis in range(dimension)] for c in factors])
        self.squares = np.array([position[axis, axis] for axis in range(dimension)], dtype=int)
        self.overflows = (self.degrees[:, None] + self.degrees > order).astype(float)
        self._products = [
            [position[tuple(sorted(a + b))] for b in factors if len(a + b) <= order]
            for a in factors
        ]

    def multiply(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The product up to `order`, and a bound over the unit cube on the terms above it.

        Coefficients run along axis -2.
        """
        if a.shape[-2] > b.shape[-2]:
            a, b = b, a
        few, many = a.shape[-2], b.shape[-2]
        if few == 1:
            return a * b, 0.0
        degree = self.degrees[few - 1] + self.degrees[many - 1]
        *shape, _, boxes = np.broadcast_shapes(a[..., :1, :].shape, b.shape)
        product = np.zeros((*shape, np.count_nonzero(self.degrees <= degree), boxes))
        for index, row in enumerate(self._products[:few]):
            count = min(many, len(row))
            is_run = row[count - 1] - row[0] == count - 1
            targets = slice(row[0], row[0] + count) if is_run else row[:count]
            product[..., targets, :] += a[..., index : index + 1, :] * b[..., :count, :]
        if degree <= self.order:
            return product, 0.0
        dropped = np.abs(a) * (self.overflows[:few, :many] @ np.abs(b))
        return product, dropped.sum(axis=-2, keepdims=True)


@functools.cache
def monomials(dimension: int, order: int) -> Monomials:
    return Monomials(dimension, order)
