"""Our own formats in Zarr: the dataset, and the blocks and folder of a run."""
