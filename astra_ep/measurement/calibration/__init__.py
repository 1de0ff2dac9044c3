"""Flaws of the instrument that are learned together with the image. One class stands for each."""

from astra_ep.measurement.calibration.calibration import NAMES, Calibration

__all__ = ["NAMES", "Calibration"]
