// Real spherical harmonics, for lanes of bonds. ase_gap/descriptors/harmonics.py has the
// recurrence.

#pragma once

#include "reader.h"

namespace libgap {

struct Vectors {
  Lanes x, y, z;
};

class Harmonics {
 public:
  explicit Harmonics(Reader &in) {
    const Array<double> given = in.doubles("recurrence", {ANY, ANY, 3});
    n_l = given.shape[0];
    in.require(given.shape[1] == n_l);
    for (Index m = 0; m < n_l; m++)
      for (Index l = m; l < n_l; l++) {
        const double *step = &given[3 * (l * n_l + m)];
        steps.push_back({Real(step[0]), Real(step[1]), Real(step[2])});
      }
  }

  Index n_l;
  Index size() const { return n_l * n_l; }

  // Write Y_lm of some unit vectors to the row l² + l + m of `out`.
  void fill(Vectors unit, View out) const {
    Lanes real = full(1), imaginary{};  // (x + iy)^m
    const Step *step = steps.data();
    for (Index m = 0; m < n_l; m++) {
      Lanes q = full(step->a), previous{};
      for (Index l = m; l < n_l; l++, step++) {
        if (l > m) step->raise(q, previous, unit.z);
        store(out[l * l + l - m], q * imaginary);  // first, since for m = 0 the next is right
        store(out[l * l + l + m], q * real);
      }
      raise(real, imaginary, unit);
    }
  }

  // From dE/dY_lm, return the gradient in the unit vectors. Only its part across them has a
  // meaning.
  Vectors pull_back(Vectors unit, View by_y) const {
    Vectors sum{};
    Lanes real = full(1), imaginary{};  // (x + iy)^(m - 1)
    const Step *step = steps.data() + n_l;
    for (Index m = 1; m < n_l; m++) {
      Lanes q = full(m * step->a), previous{}, cosine{}, sine{}, lower_cosine{}, lower_sine{};
      for (Index l = m; l < n_l; l++, step++) {
        if (l > m) step->raise(q, previous, unit.z);
        const Index middle = l * l + l;
        const Lanes lower_slope = step->c * q;
        cosine += q * load(by_y[middle + m]);
        sine += q * load(by_y[middle - m]);
        lower_cosine += lower_slope * load(by_y[middle + m - 1]);
        lower_sine += lower_slope * load(by_y[middle - m + 1]);
      }
      sum.x += cosine * real + sine * imaginary;
      sum.y += sine * real - cosine * imaginary;
      sum.z += lower_cosine * real + lower_sine * imaginary;
      raise(real, imaginary, unit);
    }
    return sum;
  }

 private:
  struct Step {
    Real a, b, c;

    // From Q_l-1,m and Q_l-2,m to the next two.
    void raise(Lanes &q, Lanes &previous, Lanes z) const {
      const Lanes next = a * z * q - b * previous;
      previous = q;
      q = next;
    }
  };
  std::vector<Step> steps;  // in the order of the loops above

  static void raise(Lanes &real, Lanes &imaginary, Vectors unit) {
    const Lanes next = unit.x * real - unit.y * imaginary;
    imaginary = unit.x * imaginary + unit.y * real;
    real = next;
  }
};

}  // namespace libgap
