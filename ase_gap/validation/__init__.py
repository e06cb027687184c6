"""Judging a model: the page that `ase-gap report` writes."""
