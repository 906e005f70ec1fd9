"""Metrics against the truth, and the baselines."""
