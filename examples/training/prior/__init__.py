"""Training of the adaptive prior's network."""
