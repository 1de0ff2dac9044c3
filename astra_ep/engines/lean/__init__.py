"""The lean engine, for any dimension: it factors nothing and stores no matrix."""

from astra_ep.engines.lean.engine import LeanEngine

__all__ = ["LeanEngine"]
