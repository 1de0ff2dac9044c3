"""A last step that improves on the image of a converged run."""

from typing import NamedTuple

import numpy as np

from astra_ep.notes import Note


class Refined(NamedTuple):
    """The image to report, with its variance and its labels' probabilities if those change too."""

    mean: np.ndarray
    note: Note
    variance: np.ndarray | None = None
    probabilities: np.ndarray | None = None
