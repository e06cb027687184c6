// The layers that make the vector which a read-out takes.

#pragma once

#include "layer.h"

namespace libgap {

// The power spectrum x_q = s_q Σ_m C[lm, a_q] C[lm, b_q], followed by one constant. It mirrors
// InvariantLayer.
class InvariantLayer : public Layer {
 public:
  InvariantLayer(Reader &in, Size input) : stride(padded(input.channels)) {
    widths = in.integers("channels_of_l", {input.n_l()}, 1, input.channels).values;
    const Array<int> degrees = in.integers("l", {ANY}, 0, input.n_l() - 1);
    const Array<int> pairs = in.integers("channels", {degrees.size(), 2}, 0, input.channels);
    const Array<double> scales = in.doubles("scales", {degrees.size()});
    for (Index q = 0; q < degrees.size(); q++) {
      const Index l = degrees[q], a = pairs[2 * q], b = pairs[2 * q + 1];
      in.require(std::max(a, b) < widths[l]);
      components.push_back(
          {(l * stride + a) * stride + b, (l * stride + b) * stride + a, Real(scales[q])});
    }
    constant = in.number("constant");
    output = {1, degrees.size() + 1};
  }

  Pass forward(Features x, Work &work) const override {
    const Features y = work.zeros(output, x.sites);
    const Scratch::Loan loan(work);
    const View gram = work.matrix(widths.size() * stride, stride);
    for (Index s = 0; s < x.sites; s++) {
      for (Index l = 0; l < Index(widths.size()); l++) {
        const View c = x.of_site(s).from(l * l);
        multiply(Transposed{c}, c, gram.from(l * stride), widths[l], 2 * l + 1, widths[l]);
      }
      Real *out = y.at(0, s);
      for (const Component &one : components) *out++ = one.scale * gram.data[one.place];
      *out = constant;
    }
    return {x, y};
  }

  // dE/dC is C times a symmetric matrix for each l.
  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.zeros(pass.x.size, by_y.sites);
    const Scratch::Loan loan(work);
    const View form = work.zeros({Index(widths.size()) * stride, stride}, 1).from_row(0);
    for (Index s = 0; s < by_y.sites; s++) {
      const Real *slope = by_y.at(0, s);
      for (const auto &[place, mirrored, scale] : components)
        form.data[place] = form.data[mirrored] = (place == mirrored ? 2 : 1) * scale * *slope++;
      for (Index l = 0; l < Index(widths.size()); l++)
        multiply(pass.x.of_site(s).from(l * l), form.from(l * stride), by_x.of_site(s).from(l * l),
                 2 * l + 1, widths[l], widths[l]);
    }
    return by_x;
  }

 private:
  // Where its product of two channels stands among those of all l, in both of their orders.
  struct Component {
    Index place, mirrored;
    Real scale;
  };
  Index stride;
  std::vector<int> widths;
  std::vector<Component> components;
  Real constant;
};

// Scale a power spectrum to the length 1, unless it is zero. The constant after it stays as it is.
class NormaliseLayer : public Layer {
 public:
  NormaliseLayer(Reader &in, Size input) : n(input.channels - 1) {
    in.require(input.rows == 1);
    output = input;
  }

  Pass forward(Features x, Work &work) const override {
    const Pass pass{x, work.zeros(output, x.sites), work.take<Real>(x.sites)};
    for (Index s = 0; s < x.sites; s++) {
      const Real *p = x.at(0, s), square = std::inner_product(p, p + n, p, Real(0));
      const Real factor = pass.as<Real>()[s] = square > 0 ? 1 / std::sqrt(square) : 1;
      for (Index d = 0; d < n; d++) pass.y.at(0, s)[d] = factor * p[d];
      pass.y.at(0, s)[n] = p[n];
    }
    return pass;
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.zeros(output, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++) {
      const Real *unit = pass.y.at(0, s), *slope = by_y.at(0, s);
      const Real along = std::inner_product(unit, unit + n, slope, Real(0));
      for (Index d = 0; d < n; d++)
        by_x.at(0, s)[d] = (slope[d] - along * unit[d]) * pass.as<Real>()[s];
    }
    return by_x;
  }

 private:
  Index n;
};

// From counts of bonds n to y = (Σ_p |max(n - p, 0)|⁻⁴)^(-1/4), which is how far they exceed the
// nearest of the known patterns p. It mirrors Overbonding.
class ExcessLayer : public Layer {
 public:
  ExcessLayer(Reader &in, Size input) : patterns(in.matrix("patterns", ANY, input.channels)) {
    in.require(input.rows == 1);
    output = {1, 1};
  }

  Pass forward(Features x, Work &work) const override {
    const Features y = work.zeros(output, x.sites);
    for (Index s = 0; s < x.sites; s++) {
      double sum = 0;
      for (Index p = 0; p < patterns.rows; p++) sum += std::pow(per_square(x.at(0, s), p), 2);
      y.at(0, s)[0] = 1 / std::sqrt(std::sqrt(sum));
    }
    return {x, y};
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.zeros(pass.x.size, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++) {
      const Real *counts = pass.x.at(0, s);
      const double y = pass.y.at(0, s)[0], slope = by_y.at(0, s)[0];
      for (Index p = 0; slope != 0 && p < patterns.rows; p++) {
        const double factor = slope * std::pow(y, 5) * std::pow(per_square(counts, p), 3);
        for (Index c = 0; c < patterns.columns; c++)
          by_x.at(0, s)[c] += factor * excess(counts, p, c);
      }
    }
    return by_x;
  }

 private:
  Matrix patterns;

  double excess(const Real *counts, Index p, Index c) const {
    return std::max<Real>(counts[c] - patterns[p][c], 0);
  }

  double per_square(const Real *counts, Index p) const {
    double square = 1e-30;
    for (Index c = 0; c < patterns.columns; c++) square += std::pow(excess(counts, p, c), 2);
    return 1 / square;
  }
};

}  // namespace libgap
