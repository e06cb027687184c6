"""The exported ``.gap`` file, which libgap runs without Python."""
