"""Training of the network that predicts a reconstruction's error."""
