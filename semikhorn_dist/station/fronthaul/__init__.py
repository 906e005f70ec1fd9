"""What a station sends, and in which form."""
