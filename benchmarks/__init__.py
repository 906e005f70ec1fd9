"""Measurements behind the figures in the docs. Each module is one command: python -m benchmarks.NAME."""
