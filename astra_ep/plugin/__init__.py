"""The ASTRA plugin: EP_INT, EP_SPARSE, EP_BIN and EP_DIFF."""

from astra_ep.plugin.algorithm import bind
from astra_ep.plugin.registry import register

__all__ = ["bind", "register"]
