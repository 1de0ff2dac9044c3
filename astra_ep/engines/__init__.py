"""Engines turn Gaussian sites into means and variances. They know nothing of priors."""
