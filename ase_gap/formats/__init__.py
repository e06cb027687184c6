"""Models and checkpoints on disk: HDF5, its older forms, and QUIP's XML and strings."""
