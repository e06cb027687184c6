// The layers from a vector to the OUTPUTS. Only the energy is ever pulled back.

#pragma once

#include "curves.h"
#include "tally.h"

namespace libgap {

// e = Σ_m h_m (s_m · x + b)^ζ over some points s. It mirrors PolynomialReadOut.
class PolynomialReadOut : public Layer {
 public:
  PolynomialReadOut(Reader &in, Size input) {
    in.require(input.rows == 1);
    points = in.matrix("points", ANY, input.channels);
    to_dots = points.transposed();
    heights = in.matrix("heights", 1, points.rows);
    offset = in.number("offset");
    zeta = in.number("zeta", 1, 1000);
    output = OUTPUTS;
  }

  Pass forward(Features x, Work &work) const override {
    const View slopes = work.matrix(x.sites, points.rows);  // first the dot products
    const Features y = work.zeros(output, x.sites);
    multiply(x.from_row(0), to_dots, slopes, x.sites);
    for (Index s = 0; s < x.sites; s++) {
      Lanes sum{};
      for (Index m = 0; m < points.rows; m += WIDTH) {
        const Lanes base = load(slopes[s] + m) + offset,
                    term = load(heights[0] + m) * lower_power(base);
        sum += term * base;
        store(slopes[s] + m, zeta * term);
      }
      y.at(0, s)[ENERGY] = total(sum);
    }
    return {x, y, slopes.data};
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.blank(pass.x.size, by_y.sites);
    multiply(View{pass.as<Real>(), padded(points.rows)}, points, by_x.from_row(0), by_y.sites);
    for (Index s = 0; s < by_y.sites; s++)
      for (Index d = 0; d < points.columns; d += WIDTH)
        store(by_x.at(0, s) + d, by_y.at(0, s)[ENERGY] * load(by_x.at(0, s) + d));
    return by_x;
  }

 private:
  Matrix points, to_dots, heights;
  Real offset, zeta;

  // base^(ζ - 1). If ζ is not whole, that is zero for a negative base.
  Lanes lower_power(Lanes base) const {
    Lanes power = full(1);
    if (zeta == int(zeta))
      for (int n = 1; n < int(zeta); n++) power *= base;
    else
      for (Index n = 0; n < WIDTH; n++) power[n] = std::pow(std::max<Real>(base[n], 0), zeta - 1);
    return power;
  }
};

// e = F(x) for a single number x, as in the embedded-atom method.
class CurveReadOut : public Layer {
 public:
  CurveReadOut(Reader &in, Size input) : curve(in, 1) {
    in.require(input == Size{1, 1});
    output = OUTPUTS;
  }

  Pass forward(Features x, Work &work) const override {
    const Features y = work.zeros(output, x.sites);
    for (Index s = 0; s < x.sites; s++) y.at(0, s)[ENERGY] = curve.at(x.at(0, s)[0]).value;
    return {x, y};
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.zeros(pass.x.size, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++)
      by_x.at(0, s)[0] = by_y.at(0, s)[ENERGY] * curve.at(pass.x.at(0, s)[0]).slope;
    return by_x;
  }

 private:
  Curves curve;
};

}  // namespace libgap
