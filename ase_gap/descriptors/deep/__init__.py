"""The deep descriptor: features that a small equivariant message-passing network learns.

An atom's *equivariant features* are an array h[lm, c]. For each of its C channels, the 2l + 1 rows
of each angular momentum l rotate as the spherical harmonics Y_lm do. So arrays of I atoms have the
shape (I, (l_max + 1)², C), and those of *invariants* (l = 0) have the shape (I, 1, C). Every C is a
multiple of eight, which is how many numbers the compiled kernels take at once.
"""
