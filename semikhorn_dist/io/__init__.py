"""Files in and out: datasets, tables, config files and the run store."""
