"""How immutable objects become files and come back. Knows nothing of physics."""
