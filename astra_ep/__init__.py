"""Expectation Propagation for tomography: an image and its standard deviation."""

__version__ = "0.1.0"
