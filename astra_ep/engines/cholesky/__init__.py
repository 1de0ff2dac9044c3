"""The sparse Cholesky factor of a 2D grid's matrix. In 3D it would cost N^2, so it has no part."""

from astra_ep.engines.cholesky.factor import GridFactor
from astra_ep.engines.cholesky.stencil import STEPS, GridMatrix, Stencil

__all__ = ["STEPS", "GridFactor", "GridMatrix", "Stencil"]
