"""Judging a chart: metrics, baselines, figures and reports."""
