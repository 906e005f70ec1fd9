"""The default method: stages that refine a belief about each position, kept as hidden anchors judge them."""
