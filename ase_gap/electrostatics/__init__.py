"""The Coulomb energy of Gaussian charges, in molecules, wires, slabs and crystals."""
