"""The iterative engine, for slices and volumes: it factors nothing and stores no matrix."""

from astra_ep.engines.iterative.engine import IterativeEngine

__all__ = ["IterativeEngine"]
