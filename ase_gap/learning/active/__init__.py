"""Active learning: rounds that explore with a model, label where it extrapolates, and refit."""
