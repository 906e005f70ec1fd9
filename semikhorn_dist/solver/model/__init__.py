"""The model, as equations alone: what is observed, what is unknown, and how likely the one is given the other."""
