"""Training data: readers, labels, their noise, checks on them and scores against them."""
