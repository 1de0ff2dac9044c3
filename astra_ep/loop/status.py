"""How a run can end."""

CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"
COLLAPSED = "collapsed"
DIVERGED = "diverged"
NO_DATA = "no data"
