"""Build the fence, which detects extrapolation and raises the energy where a model does it."""
