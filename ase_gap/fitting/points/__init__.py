"""Choosing each term's sparse points among its instances in the data."""
