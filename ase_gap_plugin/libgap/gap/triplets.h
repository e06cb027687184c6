// A tabulated three-body term. It mirrors the spline of Angle3b.

#pragma once

#include "descriptor.h"

namespace libgap {

// y = Σ f(r_j) f(r_k) S(r_j + r_k, (r_j - r_k)², r_jk) over the pairs of a site's bonds, where f is
// the cutoff function and S is a cubic B-spline.
class Triplets : public Descriptor {
 public:
  Triplets(Reader &in, Index element_count) : n_elements(element_count), fade(in, 1) {
    takes = in.integers("takes_ends", {n_elements, n_elements}, 0, 1).values;
    low = in.doubles("low", {3}).values;
    rate = in.doubles("knots_per_unit", {3}, 0).values;
    spline = in.doubles("coefficients", {ANY, ANY, ANY});
    in.require(*std::min_element(spline.shape.begin(), spline.shape.end()) >= 4);
    output = {1, 1};
    cutoff = fade.end();
  }

  // The gradients of y come almost free with it, so they are what is saved.
  Pass forward(const Batch &batch, Work &work) const override {
    const Pass pass{{}, work.zeros(output, batch.size), work.take<Arms>(batch.size)};
    for (Index s = 0; s < batch.size; s++) {
      auto &[arms, count] = pass.as<Arms>()[s] = {work.take<Arm>(batch.sites[s].size()), 0};
      for (Bond &bond : batch.sites[s])
        if (bond.length < cutoff) arms[count++] = {&bond, fade.at(bond.length), 0, {}};
      double sum = 0;
      for (Arm *j = arms; j < arms + count; j++)
        for (Arm *k = j + 1; k < arms + count; k++)
          if (takes[j->bond->element * n_elements + k->bond->element]) sum += add_triplet(*j, *k);
      pass.y.at(0, s)[0] = sum;
    }
    return pass;
  }

  void pull_back(const Batch &batch, const Pass &pass, Features by_y, Work &) const override {
    for (Index s = 0; s < batch.size; s++) {
      const auto &[arms, count] = pass.as<Arms>()[s];
      for (const Arm *arm = arms; arm < arms + count; arm++) {
        const double along = arm->by_length / arm->bond->length;
        for (Index axis = 0; axis < 3; axis++)
          arm->bond->gradient[axis] +=
              by_y.at(0, s)[0] * (arm->by_vector[axis] + along * arm->bond->vector[axis]);
      }
    }
  }

 private:
  struct Arm {
    Bond *bond;
    Point fade;
    double by_length, by_vector[3];
  };
  struct Arms {
    Arm *first;
    Index count;
  };
  typedef double Four __attribute__((vector_size(32)));

  Index n_elements;
  Curves fade;
  std::vector<int> takes;  // by the elements of the two neighbours
  std::vector<double> low, rate;
  Array<double> spline;

  double add_triplet(Arm &j, Arm &k) const {
    double apart[3];
    for (Index axis = 0; axis < 3; axis++)
      apart[axis] = j.bond->vector[axis] - k.bond->vector[axis];
    const double span = std::sqrt(apart[0] * apart[0] + apart[1] * apart[1] + apart[2] * apart[2]);
    const double difference = j.bond->length - k.bond->length, weight = j.fade.value * k.fade.value;
    const auto [value, by_sum, by_square, by_span] =
        spline_at(j.bond->length + k.bond->length, difference * difference, span);
    j.by_length +=
        weight * (by_sum + 2 * difference * by_square) + j.fade.slope * k.fade.value * value;
    k.by_length +=
        weight * (by_sum - 2 * difference * by_square) + k.fade.slope * j.fade.value * value;
    const double across = weight * by_span / span;
    for (Index axis = 0; axis < 3; axis++) {
      j.by_vector[axis] += across * apart[axis];
      k.by_vector[axis] -= across * apart[axis];
    }
    return weight * value;
  }

  BSplines along(Index axis, double x) const {
    return {(x - low[axis]) * rate[axis], rate[axis], spline.shape[axis]};
  }

  // Return S and its three slopes. Four coefficients along the last axis are summed side by side.
  std::array<double, 4> spline_at(double x, double y, double z) const {
    const BSplines u = along(0, x), v = along(1, y), w = along(2, z);
    Four value{}, by_x{}, by_y{}, row;
#pragma GCC unroll 4
    for (Index a = 0; a < 4; a++) {
      Four plane{}, plane_slope{};
#pragma GCC unroll 4
      for (Index b = 0; b < 4; b++) {
        const Index first =
            ((u.first + a) * spline.shape[1] + v.first + b) * spline.shape[2] + w.first;
        std::memcpy(&row, &spline[first], sizeof row);
        plane += double(v.values[b]) * row;
        plane_slope += double(v.slopes[b]) * row;
      }
      value += double(u.values[a]) * plane;
      by_x += double(u.slopes[a]) * plane;
      by_y += double(u.values[a]) * plane_slope;
    }
    const auto sum = [](Four p, const Real *q) {
      return p[0] * q[0] + p[1] * q[1] + p[2] * q[2] + p[3] * q[3];
    };
    return {sum(value, w.values), sum(by_x, w.values), sum(by_y, w.values), sum(value, w.slopes)};
  }
};

}  // namespace libgap
