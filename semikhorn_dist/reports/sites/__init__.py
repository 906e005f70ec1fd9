"""What is shown of a simulated site: its drawing, its sweeps and its plans."""
