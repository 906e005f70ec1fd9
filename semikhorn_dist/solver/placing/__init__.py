"""New samples on a finished chart."""
