"""The default prior: a small trained network that sets the precisions of the differences."""
