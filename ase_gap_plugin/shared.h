// What the pair style and Python both read and write. ase_gap/lammps/shared.py has the same fields.

#pragma once

#include <cstdint>

namespace ase_gap {

struct Shared {
  // Raise this with any change to the fields, so that an older build is refused.
  int64_t layout = 3;

  // Python's answer to the last call, in UTF-8, or null.
  const char *error, *warning;

  // The words of a pair_style or pair_coeff command.
  const char *const *words;
  int64_t n_words, n_types;

  // What the model asks for. One that reads no list searches among the atoms and ghosts itself.
  double cutoff;
  int64_t reads_list, has_grades, has_charges, has_dispersion;

  // This rank's atoms, and then their ghosts.
  int64_t n_own, n_all, bytes_per_id, has_molecules;
  const void *ids, *molecules;
  const int *types, *groups;
  const double *positions;

  // The cell vectors, which of them are periodic, and along which the box is shared among ranks.
  double cell[3][3];
  int64_t periodic[3], split[3];

  // The full neighbour list.
  int64_t n_centres, index_mask;
  const int *centres, *counts;
  const int *const *lists;

  int64_t threads, has_warned;

  // Replaces some numbers by their sums over all ranks, each of which must call it.
  int64_t rank, n_ranks;
  void (*sum_over_ranks)(void *style, double *values, int64_t count);
  void *style;

  // The sums that Python adds to. Those that LAMMPS does not want on this step are null.
  double *forces, *energy, *virial, *energies, *virials, *fence_energies, *fence_totals;
  double *grades, *charges;
};

}  // namespace ase_gap
