"""Two- and three-body terms as splines, whose cost is independent of their sparse points."""
