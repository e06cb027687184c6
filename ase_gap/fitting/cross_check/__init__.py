"""Let the labels check each other, since all are derivatives of one function."""
