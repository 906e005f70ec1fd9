"""Locate new samples on a finished chart without refitting it, in batches or as they arrive."""
