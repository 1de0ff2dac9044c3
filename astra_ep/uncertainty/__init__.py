"""From the last posterior to error bars, samples and the error of a region."""
