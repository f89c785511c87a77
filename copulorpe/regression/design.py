"""The terms of a regression: for each parameter a constant, a curve in each predictor and some surfaces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import locate
from copulorpe.regression.additive import Additive, stencil_of
from copulorpe.regression.basis import Basis

# The predictors that a term varies with.
Group = tuple[int, ...]


@dataclass(frozen=True)
class Parameter:
    """One output of a regression, with first guesses of its value, of that value's error and of its variation.

    `curves` and `surfaces` are the shares of each basis that it uses. The `leading` one, such as a median, is nearly
    a line in the main predictor. An offset does not vary with that one, and is nearly a product of lines in the others.
    """

    baseline: float
    constant_size: float
    curve_size: float = 0.0
    curves: float = 0.0
    surfaces: float = 0.0
    leading: bool = False
    is_offset: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """Products of the first `shape` functions of a group's bases, whose coefficients lie at `place`."""

    parameter: int
    group: Group
    shape: tuple[int, ...]
    place: slice

    @cached_property
    def functions(self) -> Array:
        """Which function of its basis each coefficient multiplies, with a row for each predictor of the group."""
        return np.indices(self.shape).reshape(len(self.shape), math.prod(self.shape))


@dataclass(frozen=True, eq=False)
class Design:
    """The linear map from coefficients to a table for each group."""

    bases: Sequence[Basis]
    parameters: Sequence[Parameter]
    groups: Sequence[Group]

    @cached_property
    def terms(self) -> list[Term]:
        terms, first = [], 0
        for group in self.groups:
            for k, parameter in enumerate(self.parameters):
                curves = math.inf if parameter.leading else parameter.curves
                share = (1, curves, parameter.surfaces)[len(group)]
                if share and not (parameter.is_offset and 0 in group):
                    shape = tuple(self.bases[j].first(share) for j in group)
                    terms.append(Term(k, group, shape, slice(first, first := first + math.prod(shape))))
        return terms

    def __len__(self) -> int:
        return self.terms[-1].place.stop

    def function(self, coefficients: Array) -> Additive:
        parts = {group: np.zeros((len(self.parameters), *self.table_shape(group))) for group in self.groups}
        parts[()].flat[:] = [parameter.baseline for parameter in self.parameters]
        for term in self.terms:
            table, (left, right) = parts[term.group][term.parameter], self.at_nodes(term)
            table += (left @ coefficients[term.place].reshape(left.shape[1], -1) @ right.T).reshape(table.shape)
        return Additive(tuple(basis.nodes for basis in self.bases), tuple(parts.values()))

    def table_shape(self, group: Group) -> list[int]:
        return [len(self._functions(j, group)) if j in group else 1 for j in range(len(self.bases))]

    def at_nodes(self, term: Term) -> list[Array]:
        """A term's functions along the two sides of its table, which is treated as a matrix whatever its group."""
        sides = [self._functions(j, term.group)[:, :count] for j, count in zip(term.group, term.shape)]
        return sides + [np.ones((1, 1))] * (2 - len(sides))

    def _functions(self, predictor: int, group: Group) -> Array:
        basis = self.bases[predictor]
        return basis.functions[:: basis.surface_step if len(group) == 2 else 1]


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The linear map from coefficients to the parameters of some rows. It goes through the design's tables, since
    the matrix itself would be too large to hold."""

    design: Design
    predictors: Sequence[Array]

    def values(self, coefficients: Array) -> Array:
        """A row for each parameter, and a column for each row of data."""
        parts = zip(self._interpolation.values(), self.design.function(coefficients).parts)
        return np.ascontiguousarray(np.transpose(sum(matrix @ part.reshape(len(part), -1).T for matrix, part in parts)))

    def project(self, values: Array, power: int = 1) -> Array:
        """For each coefficient, the sum of its parameter's row of `values` times a power of its function."""
        by_row, sums = np.ascontiguousarray(values.T), []
        tables = {group: matrix.T @ by_row for group, matrix in self._interpolation.items()}
        for term in self.design.terms:
            left, right = (functions**power for functions in self.design.at_nodes(term))
            sums.append((left.T @ tables[term.group][:, term.parameter].reshape(len(left), -1) @ right).ravel())
        return np.concatenate(sums)

    def entries(self, is_chosen: Array, rows: Array, factors: Array) -> Array:
        """For each chosen coefficient, its function at some rows times its parameter's row of `factors`."""
        functions = [
            np.ascontiguousarray((locate([basis.nodes], [x[rows]], len(rows)).matrix() @ basis.functions).T)
            for basis, x in zip(self.design.bases, self.predictors)
        ]
        entries = []
        for term in self.design.terms:
            sides = (functions[j][own] for j, own in zip(term.group, term.functions[:, is_chosen[term.place]]))
            entries.append(math.prod(sides, start=factors[[term.parameter] * is_chosen[term.place].sum()]))
        return np.vstack(entries)

    @cached_property
    def _interpolation(self) -> dict[Group, sparse.csr_array]:
        """For each group, the matrix that reads its table at the rows."""
        nodes, shape = [basis.nodes for basis in self.design.bases], self.design.table_shape
        return {group: stencil_of(nodes, shape(group), self.predictors).matrix() for group in self.design.groups}
