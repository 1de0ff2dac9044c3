"""The methods that EP is compared with.

Each is called as ``method(problem, weight, iterations=..., tolerance=..., start=...)`` on a
`Problem`, and returns an `Estimate`.
"""

from astra_ep.baselines.belief import belief_propagation
from astra_ep.baselines.convex import anisotropic_tv, isotropic_tv, quadratic
from astra_ep.baselines.problem import Estimate, Problem

__all__ = [
    "Estimate",
    "Problem",
    "anisotropic_tv",
    "belief_propagation",
    "isotropic_tv",
    "quadratic",
]
