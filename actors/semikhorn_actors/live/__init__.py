"""The crew of the live service, as Ray actors."""
