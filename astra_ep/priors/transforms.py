"""A prior on any sparse linear transform of the pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from astra_ep.operators import Grid, StoredOperator
from astra_ep.priors.base import Prior
from astra_ep.priors.matching import OnRows


@dataclass(frozen=True, eq=False)
class Transform:
    """Put ``prior`` on each entry of ``matrix @ image.ravel()``. It needs the dense engine.

    Parameters
    ----------
    matrix : SciPy sparse matrix, (entries, pixels)
        Pixels run row by row over the whole grid; those outside the mask count as zero.
    prior : Prior
    """

    matrix: sparse.spmatrix
    prior: Prior

    def __post_init__(self) -> None:
        if not sparse.issparse(self.matrix):
            raise TypeError(f"matrix: expected a SciPy sparse matrix, got {type(self.matrix)}")
        if not np.isfinite(self.matrix.tocoo().data).all():
            raise ValueError("matrix: expected finite entries, got NaN or infinity")
        if not isinstance(self.prior, Prior):
            raise TypeError(f"prior: expected an astra_ep.priors.Prior, got {self.prior!r}")

    def on(self, grid: Grid) -> OnRows:
        """Keep the columns inside the mask, and the rows that then remain."""
        if self.matrix.shape[1] != grid.mask.size:
            raise ValueError(
                f"transforms: expected a column for each of {grid.mask.size} pixels, "
                f"got shape {self.matrix.shape}"
            )
        matrix = sparse.csr_matrix(self.matrix, dtype=float)[:, grid.pixels]
        matrix = matrix[np.asarray(abs(matrix).sum(1)).ravel() > 0]
        if not matrix.shape[0]:
            raise ValueError("transforms: expected entries inside the mask, got none")
        return OnRows(self.prior, StoredOperator.from_matrix(matrix, (grid.size,)))
