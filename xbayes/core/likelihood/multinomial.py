"""The multinomial likelihood of tables of counts under tensor splines, for a batch at a time.

A cell's probability is the density's integral over it. Coefficients are flat, in each sample's
own basis from `frames`. The first is the constant, which the likelihood does not see.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from xbayes.core.arrays.blocks import scratch
from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.basis import Line
from xbayes.core.typing import Array, FloatArray


@dataclass(frozen=True, eq=False)
class State:
    """The unnormalized masses of points and cells, and the log-likelihood, at some coefficients."""

    points: FloatArray
    cells: FloatArray
    value: FloatArray


@dataclass(frozen=True, eq=False)
class Tables:
    """Counts, and each sample's basis functions at the Gauss points of the two variables."""

    x: Line
    y: Line
    counts: FloatArray
    left: FloatArray
    right: FloatArray

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return type(self)(self.x, self.y, self.counts[rows], self.left[rows], self.right[rows])

    def at(self, theta: FloatArray, buffer: str = "masses") -> State:
        """Evaluate the likelihood. The points' masses are in a reused buffer."""
        n, x, y = len(theta), self.x, self.y
        points = scratch(buffer, (n, len(x.points), len(y.points)))
        # Two more columns add the logarithms of the quadrature weights within the product.
        left = scratch("left", (n, len(x.points), y.size + 2))
        right = scratch("right", (n, len(y.points), y.size + 2))
        left[:, :, -2] = right[:, :, -1] = 1
        left[:, :, :-2], right[:, :, :-2] = self.left @ theta.reshape(n, x.size, y.size), self.right
        left[:, :, -1], right[:, :, -2] = np.log(x.weights), np.log(y.weights)
        np.matmul(left, right.swapaxes(1, 2), out=points)
        top = flat(points).max(axis=1)[:, None, None]
        # The floor keeps every cell's probability above zero, and subnormal numbers out.
        np.exp(np.maximum(np.subtract(points, top, out=points), -300, out=points), out=points)
        rows = scratch("rows", (n, x.cells, len(y.points)))
        np.matmul(np.ones(x.order), points.reshape(n, x.cells, x.order, -1), out=rows)
        cells = (rows.reshape(-1, y.order) @ np.ones(y.order)).reshape(self.counts.shape)
        logs = np.log(cells)
        if (deep := (logs < -250) & (self.counts > 0)).any():
            # A cell that holds an outlier must not rest on the floor: the likelihood would be flat.
            s, i, j = np.nonzero(deep)
            own = left.reshape(n, x.cells, x.order, -1)[s, i]
            own = own @ right.reshape(n, y.cells, y.order, -1)[s, j].swapaxes(1, 2) - top[s]
            total = logsumexp(own, axis=(1, 2), keepdims=True)
            points.reshape(n, x.cells, x.order, y.cells, y.order)[s, i, :, j] = np.exp(
                np.maximum(own - total, -100) - 250
            )
            cells[deep], logs[deep] = np.exp(-250), total.ravel()
        logs = flat(logs) - np.log(flat(cells).sum(axis=1, keepdims=True))
        return State(points, cells, (flat(self.counts) * logs).sum(axis=1))

    def derivatives(self, state: State, exact: bool) -> tuple[FloatArray, FloatArray]:
        """The gradient, and Fisher's information in a reused buffer. Spoils the state."""
        points, cells = state.points, state.cells
        n, x, y = len(cells), self.x, self.y
        scale = (flat(self.counts).sum(axis=1) / flat(cells).sum(axis=1))[:, None, None]
        information = (self._exact if exact else self._separable)(points, cells, cells * scale)
        # Unlike np.repeat, np.take releases the GIL.
        surplus, cell = scratch("surplus", (n, x.cells, len(y.points))), np.arange(len(y.points))
        np.take(self.counts / cells - scale, cell // y.order, axis=2, out=surplus, mode="clip")
        by_cell = points.reshape(n, x.cells, x.order, -1)
        by_cell *= surplus[:, :, None, :]
        return flat(self.left.swapaxes(1, 2) @ (points @ self.right)), information

    def _separable(self, points: FloatArray, cells: FloatArray, expected: FloatArray) -> FloatArray:
        """The information, if a function's mean in a cell is that in its row times its column.

        It then takes two small products of row-wise products, as in array regression.
        """
        n, a, b = len(cells), self.x.size, self.y.size
        margins = points @ np.ones(points.shape[2]), np.ones(points.shape[1]) @ points
        pairs: list[FloatArray] = []
        for line, basis, mass in zip(
            (self.x, self.y), (self.left, self.right), margins, strict=True
        ):
            mass = mass.reshape(n, line.cells, 1, line.order)
            means = (
                mass
                / mass.sum(axis=3, keepdims=True)
                @ basis.reshape(n, line.cells, line.order, -1)
            )
            pair = scratch(f"pairs {len(pairs)}", (n, line.cells, line.size, line.size))
            pairs.append(
                np.multiply(means.swapaxes(2, 3), means, out=pair).reshape(n, line.cells, -1)
            )
        mixed, result = scratch("mixed", (n, a * a, b * b)), scratch("information", (n, a, b, a, b))
        half = np.matmul(expected, pairs[1], out=scratch("rows", (n, self.x.cells, b * b)))
        np.matmul(pairs[0].swapaxes(1, 2), half, out=mixed)
        result[...] = mixed.reshape(n, a, a, b, b).swapaxes(2, 3)
        return result.reshape(n, a * b, a * b)

    def _exact(self, points: FloatArray, cells: FloatArray, expected: FloatArray) -> FloatArray:
        x, y, size = self.x, self.y, self.x.size * self.y.size
        result = scratch("information", (len(cells), size, size))
        result[...] = 0
        step = max(1, 2**20 // (y.cells * size))
        for i in range(len(cells)):
            left = self.left[i].reshape(x.cells, 1, x.order, -1).swapaxes(2, 3)
            masses = points[i].reshape(x.cells, x.order, y.cells, y.order).swapaxes(1, 2)
            for start in range(0, x.cells, step):
                some = slice(start, start + step)
                sums = left[some] @ masses[some] @ self.right[i].reshape(y.cells, y.order, -1)
                rows = sums.reshape(-1, size) * (
                    np.sqrt(expected[i, some]) / cells[i, some]
                ).reshape(-1, 1)
                result[i] += rows.T @ rows
        return result
