"""Channel charting: user positions from the CSI of distributed base stations."""
