"""How a run can end."""

CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"
COLLAPSED = "collapsed"
DIVERGED = "diverged"
NO_DATA = "no data"
INCOMPLETE = "incomplete"  # a volume, of which some slices have no image


class ConvergenceWarning(UserWarning):
    """A run ended before the image had settled, or on an image that is no answer."""
