"""Judging a model: probes for holes, the properties of its crystals, and the report on both."""
