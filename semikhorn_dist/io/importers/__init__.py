"""Other programs' files, read as datasets. ``io.sources`` chooses the importer."""
