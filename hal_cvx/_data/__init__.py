"""Frames and arrays to a checked, scaled loss, and estimates back to the user's units."""
