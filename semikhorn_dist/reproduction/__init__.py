"""The paper's experiment: measurements, the verdict on each claim, and the figures."""
