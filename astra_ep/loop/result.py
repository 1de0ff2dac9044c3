"""Where pickles of version 0.1 look for this class."""

from astra_ep.result import Result

__all__ = ["Result"]
