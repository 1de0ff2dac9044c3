"""How the parameters of a mixture move towards the data."""

from dataclasses import dataclass

import numpy as np

LEAST_WEIGHT = 1e-4  # keeps a component that the data reject able to come back


@dataclass(frozen=True)
class LearningRule:
    """Expectation maximisation: go straight to the best value under the present posterior."""

    def weights(self, old: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return mixing weights, given each component's probability, (components, variables)."""
        weights = np.maximum(self._towards(old, shares.mean(1)), LEAST_WEIGHT)
        return weights / weights.sum()

    def precision(self, old: float, shares: np.ndarray, moments: np.ndarray) -> float:
        """Return a zero-mean Gaussian component's precision, given its second moments."""
        # One imagined variable at the present scale keeps it defined when it has no other.
        return float((shares.sum() + 1) / ((shares * moments).sum() + 1 / old))

    def _towards(self, old: np.ndarray, best: np.ndarray) -> np.ndarray:
        return best


@dataclass(frozen=True)
class GradientSteps(LearningRule):
    """The paper's rule: descend the free energy a variable, in the weights and in log precision."""

    weight_rate: float = 0.02
    precision_rate: float = 0.1

    def precision(self, old: float, shares: np.ndarray, moments: np.ndarray) -> float:
        slope = (shares * (old * moments - 1)).mean()
        return float(old * np.exp(np.clip(-self.precision_rate * slope, -1, 1)))

    def _towards(self, old: np.ndarray, best: np.ndarray) -> np.ndarray:
        slope = best / old
        return old + np.clip(self.weight_rate * (slope - slope.mean()), -old / 2, (1 - old) / 2)


EM = LearningRule()
