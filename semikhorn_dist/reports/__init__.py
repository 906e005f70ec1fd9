"""What a finished run or study leaves for people to read: pages, figures and result files."""
