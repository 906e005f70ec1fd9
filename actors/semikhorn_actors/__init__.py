"""The Ray layer: placement, storage and retries, and no mathematics."""
