"""What a station measures of fitted and of new samples."""
