"""The commands that take the arguments of QUIP's programs."""
