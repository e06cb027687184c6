// The contract of a local term's first step, from bonds to features, and the simplest such step.

#pragma once

#include "curves.h"
#include "layer.h"
#include "structure.h"

namespace libgap {

class Descriptor {
 public:
  Size output{};
  double cutoff = 0;

  virtual ~Descriptor() = default;
  // The pass has no x, since its input is the bonds.
  virtual Pass forward(const Batch &batch, Work &work) const = 0;
  // Add to the gradients of the batch's bonds.
  virtual void pull_back(const Batch &batch, const Pass &pass, Features by_y, Work &work) const = 0;
};

// y_c = Σ_j f_c(r_j), where each pair of elements has its own functions f, which end at their last
// knot. That is a pair potential, the density of an embedded atom, or a count of bonds.
class RadialSums : public Descriptor {
 public:
  RadialSums(Reader &in, Index element_count) : n_elements(element_count) {
    output = {1, ANY};
    for (Index left = in.integer("sets", 1, n_elements * n_elements); left > 0; left--) {
      output.channels = sets.emplace_back(in, output.channels).size();
      cutoff = std::max(cutoff, sets.back().end());
    }
    set_of = in.integers("set_of_pair", {n_elements, n_elements}, -1, sets.size() - 1).values;
  }

  Point at(int element, int other, double length, Index c = 0) const {
    const int set = set_of[element * n_elements + other];
    return set >= 0 && length < sets[set].end() ? sets[set].at(length, c) : Point{};
  }

  Pass forward(const Batch &batch, Work &work) const override {
    const Index n = output.channels, n_bonds = batch.all_bonds().size();
    const Pass pass{{}, work.zeros(output, batch.size), work.take<Real>(n_bonds * n)};
    Real *slope = pass.as<Real>();
    for (Index s = 0; s < batch.size; s++)
      for (Index c = 0; c < n; c++) {
        Real sum = 0;
        for (const Bond &bond : batch.sites[s]) {
          const Point found = at(batch.element, bond.element, bond.length, c);
          sum += found.value;
          *slope++ = found.slope;
        }
        pass.y.at(0, s)[c] = sum;
      }
    return pass;
  }

  void pull_back(const Batch &batch, const Pass &pass, Features by_y, Work &) const override {
    const Real *slope = pass.as<Real>();
    for (Index s = 0; s < batch.size; s++)
      for (Index c = 0; c < output.channels; c++)
        for (Bond &bond : batch.sites[s]) {
          if (*slope++ == 0) continue;
          const double factor = by_y.at(0, s)[c] * slope[-1] / bond.length;
          for (Index axis = 0; axis < 3; axis++) bond.gradient[axis] += factor * bond.vector[axis];
        }
  }

 private:
  Index n_elements;
  std::vector<Curves> sets;
  std::vector<int> set_of;  // by the elements of the site and of the neighbour, or -1 for none
};

}  // namespace libgap
