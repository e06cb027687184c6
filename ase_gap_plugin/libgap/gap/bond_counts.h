// An atom's covalent bonds and close contacts. It mirrors BondCounter.

#pragma once

#include "descriptor.h"

namespace libgap {

// y = Σ_j b(r_j) + (c(r_j) - b(r_j)) f(Σ_k g(r_k) g(r_jk)), for bonds b, contacts c and bridges g,
// where f falls from 1 to 0 as a cosine. Like y, b and c have a channel for each count.
class BondsAndContacts : public Descriptor {
 public:
  BondsAndContacts(Reader &in, Index n) : bonds(in, n), contacts(in, n), bridges(in, n) {
    output = bonds.output;
    in.require(contacts.output == output && bridges.output.channels == 1);
    cutoff = std::max({bonds.cutoff, contacts.cutoff, bridges.cutoff});
  }

  Pass forward(const Batch &batch, Work &work) const override {
    const Features y = work.zeros(output, batch.size);
    for (Index s = 0; s < batch.size; s++)
      for (Bond &bond : batch.sites[s]) count(batch, s, bond, y.at(0, s), nullptr);
    return {{}, y};
  }

  void pull_back(const Batch &batch, const Pass &, Features by_y, Work &) const override {
    for (Index s = 0; s < batch.size; s++)
      for (Bond &bond : batch.sites[s]) count(batch, s, bond, nullptr, by_y.at(0, s));
  }

 private:
  static constexpr double PI = 3.141592653589793;
  RadialSums bonds, contacts, bridges;

  // Either add one neighbour to the counts y, or add to the gradients from those in the counts.
  void count(const Batch &batch, Index s, Bond &j, Real *y, const Real *by_y) const {
    if (j.length >= cutoff) return;
    const double bridged = std::clamp(bridging(batch, s, j, 0), 0.0, 1.0);
    const double share = (1 + std::cos(PI * bridged)) / 2;
    double by_length = 0, by_share = 0;
    for (Index c = 0; c < output.channels; c++) {
      const Point bond = bonds.at(batch.element, j.element, j.length, c),
                  contact = contacts.at(batch.element, j.element, j.length, c);
      if (y) y[c] += bond.value + (contact.value - bond.value) * share;
      if (!by_y) continue;
      by_length += by_y[c] * (bond.slope + (contact.slope - bond.slope) * share);
      by_share += by_y[c] * (contact.value - bond.value);
    }
    for (Index axis = 0; axis < 3; axis++)
      j.gradient[axis] += by_length * j.vector[axis] / j.length;
    if (by_share != 0 && bridged < 1)
      bridging(batch, s, j, -by_share * PI / 2 * std::sin(PI * bridged));
  }

  // Return Σ_k g(r_k) g(r_jk), and add a weight times its gradient.
  double bridging(const Batch &batch, Index s, Bond &j, double weight) const {
    double sum = 0;
    for (Bond &k : batch.sites[s]) {
      const Point inner = bridges.at(batch.element, k.element, k.length);
      if (&k == &j || inner.value == 0) continue;
      double apart[3];
      for (Index axis = 0; axis < 3; axis++) apart[axis] = j.vector[axis] - k.vector[axis];
      const double span = std::hypot(apart[0], apart[1], apart[2]);
      const Point outer = bridges.at(j.element, k.element, span);
      sum += inner.value * outer.value;
      for (Index axis = 0; weight != 0 && axis < 3; axis++) {
        const double across = weight * inner.value * outer.slope * apart[axis] / span;
        j.gradient[axis] += across;
        k.gradient[axis] += weight * inner.slope * outer.value * k.vector[axis] / k.length - across;
      }
    }
    return sum;
  }
};

}  // namespace libgap
