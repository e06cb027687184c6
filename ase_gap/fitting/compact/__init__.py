"""Distillation: train a small, fast site model (the student) to imitate a model (the teacher)."""
