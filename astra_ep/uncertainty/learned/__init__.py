"""A network that predicts the true error of a finished reconstruction, and its correlations."""
