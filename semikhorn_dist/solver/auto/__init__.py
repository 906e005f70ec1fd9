"""The default method: the order of its stages, with anchors and without."""
