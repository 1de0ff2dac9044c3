"""The pieces of a Gaussian posterior."""

from typing import NamedTuple

import numpy as np

from astra_ep.gaussians import Site
from astra_ep.operators.base import Operator


class Term(NamedTuple):
    """An operator ``B`` with a site on each of its rows: on pixels, differences, rays or others.

    It adds ``B^T diag(site.precision) B`` to the posterior's precision, and ``B^T site.shift`` to
    its shift. Single precisions may be negative if the whole is still a sum of squares. The term
    then hands over ``squares``, an operator ``S`` for which ``S^T S`` is that whole.
    """

    operator: Operator
    site: Site
    squares: Operator | None = None

    def shift(self) -> np.ndarray:
        """Return ``B^T site.shift``."""
        shift = self.site.shift
        if not (shift if shift.strides[0] else shift[:1]).any():  # a broadcast has one value
            return np.zeros(self.operator.pixel_count, shift.dtype)
        return self.operator.adjoint(self.site.shift)

    def perturbations(
        self, count: int, rng: np.random.Generator, dtype: type = float
    ) -> np.ndarray:
        """Return (pixels, count) draws whose covariance is this term's precision.

        The posterior's inverse precision turns their sum over all terms into samples.
        """
        operator = self.squares or self.operator
        white = rng.standard_normal((operator.ray_count, count), dtype)  # type: ignore[call-overload]
        if self.squares is None:
            white *= np.sqrt(self.site.precision)[:, None]
        return operator.adjoint_block(white)
