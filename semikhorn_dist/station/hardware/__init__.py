"""What a station learns of its own flaws from its CSI."""
