"""The mathematics: from channels to positions. Arrays in, arrays out."""
