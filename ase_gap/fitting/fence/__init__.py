"""Building the fence around a model's training data."""
