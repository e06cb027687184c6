// Functions of one number, as polynomials of degree 7 between knots.
//
// The exporter samples pair terms, cores, cutoff functions and the like into these. So none of
// their formulas is written here.

#pragma once

#include "reader.h"

namespace libgap {

struct Point {
  Real value, slope;
};

// Several functions on the same knots. In each piece, t goes from -1 to 1.
class Curves {
 public:
  explicit Curves(Reader &in, Index expected_count = ANY) {
    knots = in.doubles("knots", {ANY}).values;
    const Index n_pieces = knots.size() - 1;
    const Array<double> given = in.doubles("polynomials", {n_pieces, N_POWERS, expected_count});
    count = given.shape[2];
    stride = count == 1 ? 1 : padded(count);
    polynomials.resize(n_pieces * N_POWERS * stride + Eight::SIZE);
    for (Index row = 0; row < n_pieces * N_POWERS; row++)
      std::copy_n(&given[row * count], count, &polynomials[row * stride]);
    for (Index piece = 0; piece < n_pieces; piece++) {
      in.require(knots[piece + 1] - knots[piece] > 1e-20, "the knots do not ascend");
      rates.push_back(2 / (knots[piece + 1] - knots[piece]));
    }
    const Index n_buckets = BUCKETS_PER_PIECE * n_pieces;
    per_bucket = n_buckets / (end() - knots[0]) * (1 - 1e-12);  // so that even knots begin buckets
    for (Index bucket = 0, piece = 0; bucket <= n_buckets; bucket++) {
      while (piece + 1 < n_pieces && bucket_of(knots[piece + 1]) < bucket) piece++;
      first_pieces.push_back(piece);
    }
  }

  Index size() const { return count; }
  double end() const { return knots.back(); }

  struct Place {
    const Real *powers;
    Real t, rate;
  };

  Place locate(double x) const {
    if (!(x >= knots[0] && x <= end())) fail_beyond();
    const int *range = &first_pieces[bucket_of(x)];
    Index piece = range[0];
    if (x > knots[piece + 1])
      piece = std::lower_bound(&knots[piece + 2], &knots[range[1] + 1], x) - &knots[1];
    const double rate = rates[piece];
    return {&polynomials[piece * N_POWERS * stride], Real((x - knots[piece]) * rate - 1),
            Real(rate)};
  }

  Point at(double x, Index function = 0) const { return at(locate(x), function); }

  Point at(const Place &place, Index function = 0) const {
    const Real *powers = place.powers + function;
    Real value = powers[0], slope = 0;
#pragma GCC unroll 8
    for (Index n = 1; n < N_POWERS; n++) {
      slope = slope * place.t + value;
      value = value * place.t + powers[n * stride];
    }
    return {value, slope * place.rate};
  }

  // Write all the functions times a `weight`, and the slopes of those products, in whole Eights.
  void all_at(const Place &place, Point weight, Real *values, Real *slopes) const {
    const auto [powers, t, rate] = place;
    const Index step = stride;
    for (Index first = 0; first < count; first += Eight::SIZE) {
      Eight value = Eight::at(powers + first), slope = value;
#pragma GCC unroll 8
      for (Index n = 1; n < N_POWERS; n++) {
        value = value * t + Eight::at(powers + n * step + first);
        if (n + 1 < N_POWERS) slope = slope * t + value;
      }
      (value * weight.value).store_at(values + first);
      (slope * (weight.value * rate) + value * weight.slope).store_at(slopes + first);
    }
  }

 private:
  static constexpr Index N_POWERS = 8, BUCKETS_PER_PIECE = 8;
  std::vector<double> knots, rates;  // a rate is dt/dx
  Reals polynomials;                 // (pieces, powers from the highest down, functions)
  Index count, stride;
  // Even buckets say where the search for a piece begins.
  std::vector<int> first_pieces;
  double per_bucket;

  Index bucket_of(double x) const { return (x - knots[0]) * per_bucket; }

  [[noreturn]] static void fail_beyond() {
    fail(GAP_BAD_STRUCTURE,
         "a distance or a density lies outside the model's tables. Look for "
         "atoms that almost overlap.");
  }
};

// One uniform cubic B-spline after another reaches a place: the `first` of those four, and their
// values and slopes there.
struct BSplines {
  Index first;
  Real values[4], slopes[4];

  // The knots are at whole positions, and `rate` is the position's own slope.
  BSplines(double position, double rate, Index n_coefficients) {
    first = Index(std::fmin(std::fmax(position, 0.0), n_coefficients - 4.0));
    const Real t = position - first, u = 1 - t, sixth = 1.0 / 6, half = rate / 2;
    values[0] = sixth * u * u * u;
    values[1] = sixth * (4 + t * t * (3 * t - 6));
    values[2] = sixth * (4 + u * u * (3 * u - 6));
    values[3] = sixth * t * t * t;
    slopes[0] = -half * u * u;
    slopes[1] = half * t * (3 * t - 4);
    slopes[2] = -half * u * (3 * u - 4);
    slopes[3] = half * t * t;
  }
};

}  // namespace libgap
