"""What the fusion actor runs: its tasks, the rules that merge local dissimilarities, and their learned weights."""
