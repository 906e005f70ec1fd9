"""The estimator, and the same tasks done in one process, without Ray."""
