"""Other programs' formats: training files and QUIP's strings."""
