"""What the solver actor runs: from the fused dissimilarity and the measurements to positions and radii."""
