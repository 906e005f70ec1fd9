"""Bring a fit up to date: its samples and new ones are fitted together, from what the stations measured of each."""
