"""From a structure and a calculator to a potential, in rounds of exploring and labelling."""
