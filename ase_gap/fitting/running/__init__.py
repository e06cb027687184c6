"""Where a fit's work runs, on threads or on Dask, and the checkpoints that keep it."""
