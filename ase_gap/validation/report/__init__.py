"""The page that `ase-gap report` writes."""
