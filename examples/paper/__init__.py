"""The experiments of Muntoni et al., beside their baselines; see docs/paper.md."""
