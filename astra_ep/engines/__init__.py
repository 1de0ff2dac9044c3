"""Linear algebra: terms go in, and a marginal for each comes out."""

from astra_ep.engines.base import Engine, Posterior
from astra_ep.engines.choice import ENGINES, choose_engine

__all__ = ["ENGINES", "Engine", "Posterior", "choose_engine"]
