"""General numerical tools: least squares, smoothing, distances, neighbour lists, compression, grids and threads."""
