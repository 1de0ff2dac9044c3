"""Training of the adaptive prior for volumes."""
