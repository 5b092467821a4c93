"""Uncertainty: influence values, sandwich covariances and intervals."""
