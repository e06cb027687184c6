// The fence and the extrapolation grade, which both wrap a read-out. The formulas are explained in
// ase_gap/model/: novelty.py, fence.py and boundary.py.

#pragma once

#include "tally.h"

namespace libgap {

// The novelty s of a vector is given by s² = |y|² - |Aᵀy|², where y = x - mean.
//
// In single precision that difference would keep no digits, so there s is found as the length of
// y - B Aᵀy. B has the axes a of A, which are orthogonal, each divided by 1 + √(1 - |a|²).
class Ellipsoid {
 public:
  struct Measures {
    View offsets, along;  // y and Aᵀy
    double *novelties;
  };

  Ellipsoid(Reader &in, Size input) : mean(in.matrix("mean", 1, input.channels)) {
    const Array<double> given = in.doubles("axes", {input.channels, ANY}, -2, 2);
    axes = Matrix(given);
    transposed = axes.transposed();
    if (!IS_SINGLE) return;
    whitening = transposed;
    for (Index k = 0; k < axes.columns; k++) {
      double square = 0;
      for (Index d = 0; d < axes.rows; d++) square += std::pow(given[d * axes.columns + k], 2);
      for (Index d = 0; d < axes.rows; d++)
        whitening[k][d] /= 1 + std::sqrt(std::max(1 - square, 0.0));
    }
  }

  Measures measure(Features x, Work &work) const {
    const Measures found{work.matrix(x.sites, axes.rows), work.matrix(x.sites, axes.columns),
                         work.take<double>(x.sites)};
    for (Index s = 0; s < x.sites; s++)
      for (Index d = 0; d < axes.rows; d += WIDTH)
        store(found.offsets[s] + d, load(x.at(0, s) + d) - load(mean[0] + d));
    multiply(found.offsets, axes, found.along, x.sites);
    const View white = work.matrix(x.sites, axes.rows);
    if (IS_SINGLE) multiply(found.along, whitening, white, x.sites);
    for (Index s = 0; s < x.sites; s++) {
      const Real *y = found.offsets[s], *along = found.along[s];
      for (Index d = 0; IS_SINGLE && d < axes.rows; d += WIDTH) add_to(white[s] + d, -load(y + d));
      const Real square = IS_SINGLE ? dot(white[s], white[s], axes.rows)
                                    : dot(y, y, axes.rows) - dot(along, along, axes.columns);
      found.novelties[s] = std::sqrt(std::max<Real>(square, 0));
    }
    return found;
  }

  // Write the vector whose offset from the mean is a factor times that of one site.
  void shrink(const Measures &found, Index s, Real factor, Real *x) const {
    for (Index d = 0; d < axes.rows; d += WIDTH)
      store(x + d, load(mean[0] + d) + factor * load(found.offsets[s] + d));
  }

  // Add a factor times the gradient of one site's s, which is (y - A Aᵀy) / s.
  void add_gradient(const Measures &found, Index s, double factor, Real *by_x, Work &work) const {
    const View discounted = work.matrix(1, axes.rows);
    multiply(found.along.from(s), transposed, discounted, 1);
    for (Index d = 0; d < axes.rows; d++)
      by_x[d] += factor / found.novelties[s] * (found.offsets[s][d] - discounted[0][d]);
  }

 private:
  Matrix mean, axes, transposed, whitening;
};

// It adds F to a read-out's energy e. It mirrors FencedReadOut, and also the fences of terms with
// no bounds: two ramps in the novelty, and perhaps floors in x.
class FencedReadOut : public Layer {
 public:
  FencedReadOut(Reader &in, Size input, int depth)
      : read_out(in, input, depth), ellipsoid(in, input) {
    in.require(input.rows == 1 && read_out.output == OUTPUTS);
    output = OUTPUTS;
    for (const auto &[name, value] : {std::pair("threshold", &threshold),
                                      {"slope", &slope},
                                      {"far_start", &far_start},
                                      {"far_width", &far_width},
                                      {"far_slope", &far_slope},
                                      {"knee", &knee}})
      *value = in.number(name, 1e-30);
    if (in.comes("bounds")) bounds = in.doubles("bounds", {3}).values;
    if (in.comes("clamp")) clamp = in.number("clamp", 1e-30);
    if (in.comes("rising_floor")) {
      const std::vector<double> rise = in.doubles("rising_floor", {3}).values;
      in.require(!bounds.empty() && rise[0] < rise[1]);
      rise_start = rise[0], rise_length = rise[1] - rise[0], risen_level = rise[2];
    }
    if (!in.comes("floor_normals")) return;
    normals = in.matrix("floor_normals", ANY, input.channels);
    levels = in.doubles("floor_levels", {normals.rows}).values;
  }

  Pass forward(Features x, Work &work) const override {
    if (!work.is_fenced) return read_out.forward(x, work);
    Saved *saved = work.take<Saved>(1);
    const Ellipsoid::Measures measures = ellipsoid.measure(x, work);
    const Pass inner = read_out.forward(clamped(x, measures, work), work);
    *saved = {inner, measures, work.take<Addition>(x.sites)};
    const Features y = work.zeros(output, x.sites);
    for (Index s = 0, unclamped = x.sites; s < x.sites; s++) {
      const double energy = inner.y.at(0, s)[ENERGY], novelty = measures.novelties[s];
      double added = (saved->additions[s] = addition(novelty, energy)).value;
      for (Index k = 0; k < normals.rows; k++) added += floor_at(k, x.at(0, s)).value;
      y.at(0, s)[ENERGY] = energy + added;
      if (novelty > clamp) added += energy - inner.y.at(0, unclamped++)[ENERGY];
      y.at(0, s)[FENCE] = added;
    }
    return {x, y, saved};
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    if (!work.is_fenced) return read_out.pull_back(pass, by_y, work);
    const auto &[inner, measures, additions] = *pass.as<Saved>();
    const Features by_inner = work.zeros(output, inner.y.sites);
    for (Index s = 0; s < by_y.sites; s++)
      by_inner.at(0, s)[ENERGY] = by_y.at(0, s)[ENERGY] * (1 + additions[s].by_energy);
    Features by_x = read_out.pull_back(inner, by_inner, work);
    by_x.sites = by_y.sites;
    for (Index s = 0; s < by_y.sites; s++) {
      const double weight = by_y.at(0, s)[ENERGY];
      double by_novelty = weight * additions[s].by_novelty;
      if (measures.novelties[s] > clamp) {
        const Rise factor = shrinking(measures.novelties[s]);
        by_novelty += factor.slope * dot(by_x.at(0, s), measures.offsets[s], by_x.size.channels);
        for (Index d = 0; d < by_x.size.channels; d++) by_x.at(0, s)[d] *= factor.value;
      }
      if (by_novelty != 0) ellipsoid.add_gradient(measures, s, by_novelty, by_x.at(0, s), work);
      for (Index k = 0; k < normals.rows; k++) {
        const Real push = weight * floor_at(k, pass.x.at(0, s)).slope;
        for (Index d = 0; d < normals.columns; d += WIDTH)
          add_to(by_x.at(0, s) + d, push * load(normals[k] + d));
      }
    }
    return by_x;
  }

 private:
  static constexpr double ONSET = 0.1;  // eV, over which a bound or a floor sets in
  static constexpr double PUSH = 2.0;   // of a floor
  struct Rise {
    double value, slope;
  };
  // F without the floors, and its slopes.
  struct Addition {
    double value, by_novelty, by_energy;
  };
  struct Saved {
    Pass inner;
    Ellipsoid::Measures measures;
    Addition *additions;
  };

  Chain read_out;
  Ellipsoid ellipsoid;
  double threshold, slope, far_start, far_width, far_slope, knee;
  std::vector<double> bounds;  // none, or the lowest, the usual and the highest energy
  double clamp = INFINITY;
  double rise_start = INFINITY, rise_length = 0, risen_level = 0;  // of the rising floor
  Matrix normals;
  std::vector<double> levels;

  static Rise ramp(double excess, double width) {
    if (excess <= 0) return {0, 0};
    const double root = std::hypot(excess, width);
    return {root - width, excess / root};
  }

  static Rise switch_on(double novelty, double start, double length) {
    const double u = std::clamp((novelty - start) / length, 0.0, 1.0);
    return {u * u * (3 - 2 * u), 6 * u * (1 - u) / length};
  }

  // The factor by which a clamped vector is drawn towards the mean.
  Rise shrinking(double novelty) const {
    const double levelled = std::tanh(novelty / clamp - 1);
    const double factor = clamp * (1 + levelled) / novelty;
    return {factor, (1 - levelled * levelled - factor) / novelty};
  }

  // The clamped vectors, and after them as they were those that have moved.
  Features clamped(Features x, const Ellipsoid::Measures &measures, Work &work) const {
    const Index count = std::count_if(measures.novelties, measures.novelties + x.sites,
                                      [this](double novelty) { return novelty > clamp; });
    if (count == 0) return x;
    const Features asked = work.blank(x.size, x.sites + count);
    std::copy_n(x.data, x.count(), asked.data);
    for (Index s = 0, unclamped = x.sites; s < x.sites; s++) {
      if (!(measures.novelties[s] > clamp)) continue;
      std::copy_n(x.at(0, s), x.stride(), asked.at(0, unclamped++));
      ellipsoid.shrink(measures, s, shrinking(measures.novelties[s]).value, asked.at(0, s));
    }
    return asked;
  }

  Rise floor_at(Index k, const Real *x) const {
    const Rise found = ramp(dot(normals[k], x, normals.columns) - levels[k], ONSET);
    return {PUSH * found.value, PUSH * found.slope};
  }

  Addition addition(double novelty, double energy) const {
    const bool is_bounded = bounds.empty() || (bounds[0] <= energy && energy <= bounds[2]);
    if (novelty <= std::min(threshold, rise_start) && is_bounded) return {0, 0, 0};
    const Rise near = ramp(novelty - threshold, threshold),
               far = ramp(novelty - far_start, far_width);
    const double rise = slope * near.value + far_slope * far.value,
                 above = std::max(rise / knee, 1.0);
    Addition sum = bounds.empty() ? Addition{} : bounding(novelty, energy);
    sum.value += rise / above + knee * std::log(above);
    sum.by_novelty += (slope * near.slope + far_slope * far.slope) / above;
    return sum;
  }

  // What turns the energy into a bounded one, in the later steps of a BoundingFence.
  Addition bounding(double novelty, double given) const {
    const double lowest = bounds[0], usual = bounds[1], highest = bounds[2];
    Rise lift = ramp(lowest - given, ONSET);
    const double excess = std::max(given - highest, 0.0), levelled = std::tanh(excess / knee);
    double energy = given + lift.value + (knee * levelled - excess);
    double by_energy = 1 - lift.slope - levelled * levelled;

    double by_novelty = 0;
    if (novelty > rise_start) {
      const Rise risen = switch_on(novelty, rise_start, rise_length);
      const double bottom = lowest - ONSET;
      lift = ramp(bottom + risen.value * (risen_level - bottom) - energy, ONSET);
      energy += PUSH * lift.value;
      by_energy *= 1 - PUSH * lift.slope;
      by_novelty = PUSH * lift.slope * risen.slope * (risen_level - bottom);
    }

    Rise share = switch_on(novelty, threshold, threshold);
    lift = ramp(usual - energy, ONSET);
    energy += share.value * lift.value;
    by_energy *= 1 - share.value * lift.slope;
    by_novelty = (1 - share.value * lift.slope) * by_novelty + share.slope * lift.value;

    share = switch_on(novelty, far_start, 3 * (highest + knee - usual) / far_slope);
    const double to_top = highest + knee - energy, left = 1 - share.value;
    return {energy + share.value * to_top - given, left * by_novelty + share.slope * to_top,
            left * by_energy - 1};
  }
};

// It gives the grade s / edge beside a read-out's outputs. It mirrors GradedReadOut.
class GradedReadOut : public Layer {
 public:
  GradedReadOut(Reader &in, Size input, int depth)
      : read_out(in, input, depth), ellipsoid(in, input), edge(in.number("edge", 1e-30)) {
    in.require(input.rows == 1 && read_out.output == OUTPUTS && !read_out.is_empty());
    output = OUTPUTS;
  }

  Pass forward(Features x, Work &work) const override {
    const Pass pass = read_out.forward(x, work);
    if (!work.wants_grades) return pass;
    const double *novelties = ellipsoid.measure(x, work).novelties;
    for (Index s = 0; s < x.sites; s++) pass.y.at(0, s)[GRADE] = novelties[s] / edge;
    return pass;
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    return read_out.pull_back(pass, by_y, work);
  }

 private:
  Chain read_out;
  Ellipsoid ellipsoid;
  double edge;
};

}  // namespace libgap
