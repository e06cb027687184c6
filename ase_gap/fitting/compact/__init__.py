"""Learning a few channels and points in place of many, by gradient descent."""
