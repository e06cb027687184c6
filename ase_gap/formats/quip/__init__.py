"""QUIP's strings, model files and command lines, from its documented behaviour."""
