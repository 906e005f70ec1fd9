"""Files in and out: `importers` for channels, `tables` for what people type, `store` for Zarr."""
