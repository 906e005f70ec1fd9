"""How far a chart can be trusted: which anchors to hide, error radii, mis-surveyed anchors and warnings."""
