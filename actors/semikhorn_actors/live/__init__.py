"""The workers of the live service, as Ray actors."""
