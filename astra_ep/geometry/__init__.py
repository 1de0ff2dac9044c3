"""From ASTRA's geometries and projectors to the operators that the solver takes."""

from astra_ep.geometry.building import clear_cache, operator_for
from astra_ep.geometry.matrices import parallel_matrix, random_ray_matrix

__all__ = ["clear_cache", "operator_for", "parallel_matrix", "random_ray_matrix"]
