"""The adaptive prior for volumes: a 3 x 3 precision for the gradient of each 2 x 2 x 2 cell."""
