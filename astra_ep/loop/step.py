"""Where pickles of version 0.1 look for this class."""

from astra_ep.ep.step import Record

__all__ = ["Record"]
