"""What is done to a dataset between opening and fitting it."""
