"""Adam in the eigenbasis of a layer's gradients, the method known as SOAP (Vyas et al., 2024).

On small regressions it needs a third of the steps that plain Adam does, and it fits sharp relations far more closely.
"""

import math

import numpy as np

from copulorpe.numerics.arrays import Array


class RotatedAdam:
    """The direction of descent for one layer of shape (members, outputs, inputs). Its entries are of the order of 1."""

    momentum = 0.9
    memory = 0.99
    # The moments of the gradients, from which the bases come, forget at this rate in every second step.
    basis_memory = 0.97
    # The bases are renewed after a number of steps that doubles up to this.
    longest_wait = 80
    # A longer side is not rotated, since its eigenvectors would cost more than they save.
    longest_side = 160

    def __init__(self, layer: Array, *, rotates: bool = True) -> None:
        members, outputs, inputs = layer.shape
        self._mean = np.zeros_like(layer)
        self._square = np.zeros_like(layer)
        self._left = _Side(members, outputs, rotates and outputs <= self.longest_side)
        self._right = _Side(members, inputs, rotates and inputs <= self.longest_side)
        self._step = 0
        self._renewal = 4

    def direction(self, gradient: Array) -> Array:
        self._step += 1
        if self._step % 2 == 0:
            self._left.gather(gradient, self.basis_memory)
            self._right.gather(gradient.mT, self.basis_memory)
        if self._step == self._renewal:
            self._renewal += min(self._step, self.longest_wait)
            self._renew_bases()
        rotated = _product(self._left.inverse, gradient, self._right.basis)
        self._mean += (1 - self.momentum) * (rotated - self._mean)
        self._square += (1 - self.memory) * (rotated * rotated - self._square)
        unbiased = math.sqrt(1 - self.memory**self._step) / (1 - self.momentum**self._step)
        scaled = unbiased * self._mean / np.sqrt(self._square + 1e-16)
        return _product(self._left.basis, scaled, self._right.inverse)

    def _renew_bases(self) -> None:
        """Carry Adam's averages over to the new bases."""
        left = self._left.renewed()
        right = self._right.renewed()
        right = None if right is None else right.mT
        self._mean = _product(left, self._mean, right)
        self._square = _product(None if left is None else left**2, self._square, None if right is None else right**2)


class _Side:
    """The second moments of the gradients along one side of a layer, and their eigenvectors. None is the identity."""

    def __init__(self, members: int, size: int, is_rotated: bool) -> None:
        self._moments = np.zeros((members, size, size), np.float32) if is_rotated else None
        self.basis: Array | None = None
        self.inverse: Array | None = None

    def gather(self, gradient: Array, memory: float) -> None:
        if self._moments is not None:
            self._moments *= memory
            self._moments += gradient @ gradient.mT.copy()

    def renewed(self) -> Array | None:
        """Take new eigenvectors, and return the matrix that turns old coordinates into new ones."""
        if self._moments is None:
            return None
        old = self.basis
        self.basis = np.linalg.eigh(self._moments)[1]
        self.inverse = self.basis.mT.copy()
        return self.inverse if old is None else self.inverse @ old


def _product(left: Array | None, middle: Array, right: Array | None) -> Array:
    product = middle if left is None else left @ middle
    return product if right is None else product @ right
