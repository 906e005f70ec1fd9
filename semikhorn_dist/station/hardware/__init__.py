"""Self-calibration: the hardware impairments that a station learns from its own CSI."""
