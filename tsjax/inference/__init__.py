"""Optimisers, covariances, tests and identification."""
