"""Distances, neighbour lists, grids and threads. Nothing here knows of radio."""
