// The running sums, and the one step from gradients in the bonds to forces and virials.

#pragma once

#include "layer.h"
#include "structure.h"

namespace libgap {

// The channels that end each term's chain: an atom's energy, the fence's share of it, and its
// grade.
enum Output { ENERGY, FENCE, GRADE };
constexpr Size OUTPUTS{1, 3};

class Tally {
 public:
  Tally(gap_results &results, Index n_rows) : out(results) {
    out.energy = 0;
    std::fill_n(out.virial, 9, 0);
    for (const auto &[values, columns] : {std::pair(out.forces, 3),
                                          {out.energies, 1},
                                          {out.virials, 9},
                                          {out.centroid_virials, 9},
                                          {out.fence_energies, 1},
                                          {out.grades, 1}})
      if (values) std::fill_n(values, n_rows * columns, 0);
  }

  bool wants_heat_flux() const { return out.centroid_virials; }

  void add_energy(Index atom, double energy) {
    out.energy += energy;
    if (out.energies) out.energies[atom] += energy;
  }

  // Take a batch through a chain that ends in the OUTPUTS, add those, and return dE/dx.
  Features add_read_out(const Batch &batch, const Chain &chain, Features x, Work &work) {
    const Pass pass = chain.forward(x, work);
    const Features by_output = work.zeros(OUTPUTS, batch.size);
    for (Index s = 0; s < batch.size; s++) {
      const Real *found = pass.y.at(0, s);
      const Index atom = batch.sites[s].atom;
      add_energy(atom, found[ENERGY]);
      if (out.fence_energies) out.fence_energies[atom] += found[FENCE];
      if (out.grades) out.grades[atom] = std::max<double>(out.grades[atom], found[GRADE]);
      by_output.at(0, s)[ENERGY] = 1;
    }
    return chain.pull_back(pass, by_output, work);
  }

  // A bond r from i to j with the gradient g gives i the force g and j the force -g. Its virial is
  // -r ⊗ g. The two atoms share that, but as a centroid virial it is all j's.
  void add_gradients(const Batch &batch) {
    for (Index s = 0; s < batch.size; s++) {
      const Site &site = batch.sites[s];
      double force[3] = {}, virial[9] = {};
      for (const Bond &bond : site) {
#pragma GCC unroll 3
        for (Index b = 0; b < 3; b++) {
          const double g = bond.gradient[b];
          force[b] += g;
          if (out.forces) out.forces[3 * Index(bond.atom) + b] -= g;
#pragma GCC unroll 3
          for (Index a = 0; a < 3; a++) virial[3 * a + b] -= bond.vector[a] * g;
        }
      }
      for (Index b = 0; out.forces && b < 3; b++) out.forces[3 * Index(site.atom) + b] += force[b];
      for (Index ab = 0; ab < 9; ab++) out.virial[ab] += virial[ab];
      if (out.virials || out.centroid_virials) share_virials(site);
    }
  }

  // Messages let a bond from i to j move the energies e_k of further atoms. Here its gradient is
  // that of the sum over k of (r_k - r_i) e_k along one axis, with the levers r_k - r_i held still.
  void add_moments(const Batch &batch, Index axis) {
    for (Index s = 0; s < batch.size; s++)
      for (const Bond &bond : batch.sites[s])
        for (Index b = 0; b < 3; b++) {
          out.centroid_virials[9 * Index(bond.atom) + 3 * axis + b] += bond.gradient[b];
          out.centroid_virials[9 * Index(batch.sites[s].atom) + 3 * axis + b] -= bond.gradient[b];
        }
  }

  // Each gradient has gone into the virial, so that shows whether all were finite.
  void finish() {
    double *virial = out.virial;
    for (const auto &[ab, ba] : {std::pair(1, 3), {2, 6}, {5, 7}})
      virial[ab] = virial[ba] = (virial[ab] + virial[ba]) / 2;
    if (!std::isfinite(std::accumulate(virial, virial + 9, out.energy)))
      fail(GAP_BAD_STRUCTURE,
           "the energy or its derivatives came out as NaN or infinity. Look for "
           "atoms that almost overlap.");
  }

 private:
  gap_results &out;

  void share_virials(const Site &site) {
    for (const Bond &bond : site)
      for (Index a = 0; a < 3; a++)
        for (Index b = 0; b < 3; b++) {
          const Index of_site = 9 * Index(site.atom) + 3 * a + b,
                      of_end = 9 * Index(bond.atom) + 3 * a + b;
          const double one = bond.vector[a] * bond.gradient[b],
                       other = bond.vector[b] * bond.gradient[a];
          if (out.centroid_virials) out.centroid_virials[of_end] -= one;
          if (!out.virials) continue;
          out.virials[of_site] -= (one + other) / 4;
          out.virials[of_end] -= (one + other) / 4;
        }
  }
};

}  // namespace libgap
