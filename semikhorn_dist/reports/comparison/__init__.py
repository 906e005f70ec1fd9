"""The report of a comparison: its page, its figures for a journal, and its LaTeX table."""
