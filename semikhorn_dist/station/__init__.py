"""What a station actor runs: its tasks, and all that is computed from one station's CSI."""
