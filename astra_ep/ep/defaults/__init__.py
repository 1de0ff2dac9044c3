"""From the user's input and options to the small objects that the loop runs."""

from astra_ep.ep.defaults.assembly import make_solver

__all__ = ["make_solver"]
