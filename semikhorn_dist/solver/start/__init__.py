"""First guesses: charts of the samples, and sources by RANSAC. The model refines them, and judges between them."""
