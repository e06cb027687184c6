/* libgap runs the potentials that `ase-gap export` writes, from C, C++ or Fortran.
 *
 * Lengths are in Å, and energies in eV. Arrays are laid out by rows, and indices start at 0. A
 * model never changes once it is loaded, so any number of threads may compute with one at the same
 * time. */

#ifndef GAP_H
#define GAP_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* What a function that can fail returns. After any but GAP_OK, gap_message says more. */
enum gap_status {
  GAP_OK = 0,
  GAP_BAD_FILE = 1,      /* It cannot be read, is damaged, or comes from a later release. */
  GAP_BAD_ARGUMENT = 2,  /* The call is wrong, or an element is unknown to the model. */
  GAP_BAD_STRUCTURE = 3, /* Atoms coincide or are at NaN, or the energy is not finite. */
  GAP_BAD_MACHINE = 4    /* Memory ran out, or the processor is older than the build needs. */
};

/* The options of a computation, to be joined by |. */
enum gap_option {
  GAP_NO_FENCE = 1,
  GAP_WITHOUT_COULOMB = 2 /* The caller adds the energy of the model's charges. */
};

/* In place of an atomic number, this marks an atom that the model is not to see. */
enum { GAP_ABSENT = -1 };

/* The cause and the remedy of this thread's last failure, in UTF-8. */
const char *gap_message(void);

/* Whether it was built with GAP_SINGLE_PRECISION. The interface takes doubles either way. */
int gap_is_single_precision(void);

/* ---- Models ---- */

typedef struct gap_model gap_model;

int gap_load(const char *path, gap_model **model);
/* Load from a copy of the file, such as one that another rank has sent. It is not kept. */
int gap_load_bytes(const void *bytes, size_t size, gap_model **model);
void gap_free(gap_model *model);

const char *gap_description(const gap_model *model);
int gap_element_count(const gap_model *model);
/* The symbol, the atomic number and the fixed charge in e of one of the model's elements.
 * Where there is no such element they are NULL, GAP_ABSENT and 0. */
const char *gap_symbol(const gap_model *model, int element);
int gap_atomic_number(const gap_model *model, int element);
double gap_charge(const gap_model *model, int element);
/* The standard deviation of Gaussian charges, which is 0 for points and -1 if there are none. */
double gap_charge_width(const gap_model *model);
/* How far the neighbour lists and the ghosts must reach. */
double gap_cutoff(const gap_model *model);
int gap_has_grades(const gap_model *model);
/* The most numbers for each atom that gap_exchange is given. If it is 0, none is ever called. */
int gap_exchange_width(const gap_model *model);

/* ---- Computing ---- */

/* Each array has a row for each atom, and is overwritten. One that is NULL is not worked out. */
typedef struct gap_results {
  double energy;
  double virial[9];         /* -dE/d(strain), which is -volume * stress */
  double *forces;           /* 3 columns */
  double *energies;         /* each atom's share */
  double *virials;          /* 9 columns: each atom's share, as ASE's calculator divides it */
  double *centroid_virials; /* 9 columns: W, such that sum_i (e_i v_i + W_i v_i) is the heat flux */
  double *fence_energies;   /* how much of each atom's energy the fence gives */
  double *grades;           /* the extrapolation grades, about 1 at the edge of the data */
} gap_results;

/* Compute for a whole structure, with the library's own neighbour search.
 *
 * The rows of `cell` are the lattice vectors, and three flags say which of them are `periodic`.
 * Both may be NULL for a molecule. Atoms may lie outside the cell. */
int gap_compute(const gap_model *model, int n_atoms, const int *atomic_numbers,
                const double *positions, const double *cell, const int *periodic, int options,
                gap_results *results);

/* Pass `values`, which has `width` columns and a row for each distinct atom, between the ranks.
 * With `to_ghosts`, copy each atom's row to its ghosts. Otherwise add the ghosts' rows to their
 * atom's. All ranks are called alike. Return 0 on success. */
typedef int gap_exchange(void *context, double *values, int width, int to_ghosts);

/* One rank's part of a structure: its own atoms, and then the ghosts around them. */
typedef struct gap_domain {
  int n_own, n_all;
  const int *atomic_numbers;
  const double *positions;

  /* Full lists for the own atoms, which may reach beyond the cutoff. Bits 29 to 31 of an index are
   * ignored, since LAMMPS keeps flags there. */
  const int *neighbour_counts;
  const int *const *neighbours;

  /* A deep model needs its ghosts' features, for which `exchange` is called with `context`.
   *
   * `originals` may say which of the n_all are copies of one atom, so that they share one row in
   * the exchange and in the results. It gives an own atom and its images that atom's index, and
   * numbers other ranks' atoms from n_own on. With none of those, `exchange` may be NULL. */
  const int *originals;
  gap_exchange *exchange;
  void *context;
} gap_domain;

/* Compute the energy of the own atoms. The results have n_all rows, and the caller adds the forces
 * and virials of ghosts to those of their atoms. */
int gap_compute_domain(const gap_model *model, const gap_domain *domain, int options,
                       gap_results *results);

#ifdef __cplusplus
}
#endif

#endif
