"""Readers that turn files into frames, and never silently fewer than the file holds."""
