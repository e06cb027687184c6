"""Hunting for holes in a model, with no reference calculator."""
