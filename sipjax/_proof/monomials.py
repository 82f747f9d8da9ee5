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
        self._counts = np.cumsum(np.bincount(self.degrees)).tolist()
        self._products = [
            [position[tuple(sorted(a + b))] for b in factors[: self._counts[order - len(a)]]]
            for a in factors
        ]
        # Row k marks the monomials whose product with one of degree k is above the order.
        self._overflows = 1.0 * (np.arange(order + 1)[:, None] + self.degrees > order)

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
        product = np.zeros((*shape, self._counts[min(degree, self.order)], boxes))
        for index, row in enumerate(self._products[:few]):
            count = min(many, len(row))
            is_run = row[count - 1] - row[0] == count - 1
            targets = slice(row[0], row[0] + count) if is_run else row[:count]
            product[..., targets, :] += a[..., index : index + 1, :] * b[..., :count, :]
        if degree <= self.order:
            return product, 0.0
        dropped = np.abs(a) * (self._overflows[:, :many] @ np.abs(b))[..., self.degrees[:few], :]
        return product, dropped.sum(axis=-2, keepdims=True)


@functools.cache
def monomials(dimension: int, order: int) -> Monomials:
    return Monomials(dimension, order)
