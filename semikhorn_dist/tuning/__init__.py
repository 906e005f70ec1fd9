"""Studies: what to search, what Ax proposes, and the record of the trials. No Ray."""
