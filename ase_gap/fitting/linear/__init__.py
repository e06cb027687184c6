"""The linear problem of a sparse fit: its rows, their triangular factor and the solution."""
