// The layers that a deep model applies to each atom. Each mirrors the class of its name in
// ase_gap/descriptors/deep/, which explains it. Their channels always fill whole lanes.

#pragma once

#include "layer.h"

namespace libgap {

// y[lm] = x[lm] W_l + b δ_l0
class LinearLayer : public Layer {
 public:
  LinearLayer(Reader &in, Size input) : bias(in.matrix("bias", 1, ANY)) {
    output = {input.rows, bias.columns};
    for (Index l = 0; l < input.n_l(); l++) {
      weights.push_back(in.matrix("weights", input.channels, bias.columns));
      transposed.push_back(weights.back().transposed());
    }
  }

  Pass forward(Features x, Work &work) const override {
    const Features y = mixed(x, weights, work);
    for (Index s = 0; s < x.sites; s++)
      for (Index c = 0; c < bias.columns; c += WIDTH) add_to(y.at(0, s) + c, load(bias[0] + c));
    return {x, y};
  }

  Features pull_back(const Pass &, Features by_y, Work &work) const override {
    return mixed(by_y, transposed, work);
  }

 private:
  Matrix bias;
  std::vector<Matrix> weights, transposed;

  static Features mixed(Features x, const std::vector<Matrix> &by_l, Work &work) {
    const Features y = work.blank({x.size.rows, by_l[0].columns}, x.sites);
    for (Index l = 0; l < Index(by_l.size()); l++)
      multiply(x.from_row(l * l), by_l[l], y.from_row(l * l), (2 * l + 1) * x.sites);
    return y;
  }
};

// y = x σ(x), where σ(x) = ½ + ½ x / √(x² + width²)
class ActivationLayer : public Layer {
 public:
  ActivationLayer(Reader &in, Size input) : square(std::pow(in.number("width", 1e-6, 1e6), 2)) {
    output = input;
  }

  Pass forward(Features x, Work &work) const override {
    const Pass pass{x, work.blank(output, x.sites), work.take<Real>(x.count())};
    for (Index n = 0; n < x.count(); n += WIDTH) {
      const Lanes value = load(x.data + n), per_root = 1 / square_root(value * value + square);
      const Lanes half = value * per_root / 2, sigmoid = Real(0.5) + half;
      store(pass.y.data + n, value * sigmoid);
      store(pass.as<Real>() + n, sigmoid + square * half * per_root * per_root);
    }
    return pass;
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.blank(output, by_y.sites);
    for (Index n = 0; n < by_y.count(); n += WIDTH)
      store(by_x.data + n, load(pass.as<Real>() + n) * load(by_y.data + n));
    return by_x;
  }

 private:
  Real square;
};

// y = x / √(1 + |x|² / limit²), where |x|² is the mean square of all that a site has
class NormLayer : public Layer {
 public:
  NormLayer(Reader &in, Size input)
      : scale(1 / (input.rows * input.channels * std::pow(in.number("limit", 1e-6, 1e6), 2))) {
    output = input;
  }

  Pass forward(Features x, Work &work) const override {
    const Pass pass{x, work.blank(output, x.sites), work.take<Real>(x.sites)};
    for (Index s = 0; s < x.sites; s++) {
      const Real factor = pass.as<Real>()[s] = 1 / std::sqrt(1 + scaled_dot(x, x, s));
      for (Index lm = 0; lm < output.rows; lm++)
        for (Index c = 0; c < output.channels; c += WIDTH)
          store(pass.y.at(lm, s) + c, factor * load(x.at(lm, s) + c));
    }
    return pass;
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.blank(output, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++) {
      const Real along = scaled_dot(by_y, pass.y, s), factor = pass.as<Real>()[s];
      for (Index lm = 0; lm < output.rows; lm++)
        for (Index c = 0; c < output.channels; c += WIDTH)
          store(by_x.at(lm, s) + c,
                factor * (load(by_y.at(lm, s) + c) - along * load(pass.y.at(lm, s) + c)));
    }
    return by_x;
  }

 private:
  Real scale;

  Real scaled_dot(Features a, Features b, Index s) const {
    Real sum = 0;
    for (Index lm = 0; lm < output.rows; lm++)
      sum += dot(a.at(lm, s), b.at(lm, s), output.channels);
    return scale * sum;
  }
};

// From the channels [X, W, U, V] to [X + U ⊗ V, W], where (U ⊗ V)[lm] = Σ G[lm, a, b] U[a] V[b]
class ProductLayer : public Layer {
 public:
  ProductLayer(Reader &in, Size input) : n(input.channels / 4) {
    in.require(input.channels % (8 * Eight::SIZE) == 0);
    output = {input.rows, 2 * n};
    const Array<int> places = in.integers("gaunt_indices", {ANY, 3}, 0, input.rows - 1);
    const Array<double> values = in.doubles("gaunt_values", {places.shape[0]});
    to_product = to_first = to_second = Tensor(input.rows);
    for (Index entry = 0; entry < values.size(); entry++) {
      const int lm = places[3 * entry], a = places[3 * entry + 1], b = places[3 * entry + 2];
      to_product[lm].push_back({a, b, Real(values[entry])});
      to_first[a].push_back({lm, b, Real(values[entry])});
      to_second[b].push_back({lm, a, Real(values[entry])});
    }
  }

  Pass forward(Features x, Work &work) const override {
    const Features y = work.blank(output, x.sites);
    for (Index s = 0; s < x.sites; s++) {
      const View in = x.of_site(s);
      contract(to_product, in.from(0, 2 * n), in.from(0, 3 * n), y.of_site(s));
      for (Index lm = 0; lm < output.rows; lm++)
        for (Index c = 0; c < n; c += WIDTH) {
          add_to(y.at(lm, s) + c, load(in[lm] + c));
          store(y.at(lm, s) + n + c, load(in[lm] + n + c));
        }
    }
    return {x, y};
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.blank(pass.x.size, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++) {
      const View in = pass.x.of_site(s), slope = by_y.of_site(s), out = by_x.of_site(s);
      contract(to_first, slope, in.from(0, 3 * n), out.from(0, 2 * n));
      contract(to_second, slope, in.from(0, 2 * n), out.from(0, 3 * n));
      for (Index lm = 0; lm < output.rows; lm++)
        for (Index c = 0; c < 2 * n; c += WIDTH) store(out[lm] + c, load(slope[lm] + c));
    }
    return by_x;
  }

 private:
  struct Entry {
    int a, b;
    Real value;
  };
  using Tensor = std::vector<std::vector<Entry>>;  // the entries of each row that are not zero
  static constexpr Index RUNS = 2 * Eight::SIZE / WIDTH;
  Index n;
  Tensor to_product, to_first, to_second;  // G, with each of its axes in front in turn

  // out[lm] = Σ T[lm, a, b] u[a] v[b], channel by channel
  void contract(const Tensor &tensor, View u, View v, View out) const {
    for (Index c = 0; c < n; c += RUNS * WIDTH)
      for (Index lm = 0; lm < output.rows; lm++) {
        Lanes sums[RUNS] = {};
        for (const auto &[a, b, value] : tensor[lm]) {
#pragma GCC unroll 4
          for (Index k = 0; k < RUNS; k++)
            sums[k] += value * load(u[a] + c + k * WIDTH) * load(v[b] + c + k * WIDTH);
        }
#pragma GCC unroll 4
        for (Index k = 0; k < RUNS; k++) store(out[lm] + c + k * WIDTH, sums[k]);
      }
  }
};

// From the channels [Z, W] to Σ_m Z[lm] W[lm] / √(2l + 1) for each l, and then Z[00] itself
class DotLayer : public Layer {
 public:
  DotLayer(Reader &in, Size input) : n(input.channels / 2), n_l(input.n_l()) {
    in.require(input.channels % (2 * Eight::SIZE) == 0);
    output = {1, (n_l + 1) * n};
    for (Index l = 0; l < n_l; l++) scales.push_back(1 / std::sqrt(2 * l + 1));
  }

  Pass forward(Features x, Work &work) const override {
    const Features y = work.blank(output, x.sites);
    for (Index s = 0; s < x.sites; s++)
      for (Index c = 0; c < n; c += WIDTH) {
        const View in = x.of_site(s).from(0, c);
        for (Index l = 0; l < n_l; l++) {
          Lanes sum{};
          for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++)
            sum += load(in[lm]) * load(in[lm] + n);
          store(y.at(0, s) + l * n + c, scales[l] * sum);
        }
        store(y.at(0, s) + n_l * n + c, load(in[0]));
      }
    return {x, y};
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features by_x = work.blank(pass.x.size, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++)
      for (Index c = 0; c < n; c += WIDTH) {
        const View in = pass.x.of_site(s).from(0, c), out = by_x.of_site(s).from(0, c);
        for (Index l = 0; l < n_l; l++) {
          const Lanes slope = scales[l] * load(by_y.at(0, s) + l * n + c);
          for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++) {
            store(out[lm], slope * load(in[lm] + n));
            store(out[lm] + n, slope * load(in[lm]));
          }
        }
        add_to(out[0], load(by_y.at(0, s) + n_l * n + c));
      }
    return by_x;
  }

 private:
  Index n, n_l;
  std::vector<Real> scales;
};

// y[lm] = g_l x[lm] for the first channels of x, but y[00] = g_0. An inner chain makes g from x.
class GateLayer : public Layer {
 public:
  GateLayer(Reader &in, Size input, int depth) : inner(in, input, depth) {
    n_l = in.integer("l_max", 0, input.n_l() - 1) + 1;
    n = inner.output.channels / n_l;
    in.require(!inner.is_empty() && inner.output == Size{1, n_l * n});
    in.require(n % Eight::SIZE == 0 && n <= input.channels);
    output = {n_l * n_l, n};
  }

  Pass forward(Features x, Work &work) const override {
    const Pass pass{x, work.blank(output, x.sites), work.take<Pass>(1)};
    const Features gates = (*pass.as<Pass>() = inner.forward(x, work)).y;
    for (Index s = 0; s < x.sites; s++)
      for (Index c = 0; c < n; c += WIDTH) {
        const View in = x.of_site(s).from(0, c), out = pass.y.of_site(s).from(0, c);
        store(out[0], load(gates.at(0, s) + c));
        for (Index l = 1; l < n_l; l++) {
          const Lanes gate = load(gates.at(0, s) + l * n + c);
          for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++) store(out[lm], gate * load(in[lm]));
        }
      }
    return pass;
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    const Features gates = pass.as<Pass>()->y, by_gate = work.blank(inner.output, by_y.sites);
    for (Index s = 0; s < by_y.sites; s++)
      for (Index c = 0; c < n; c += WIDTH) {
        const View in = pass.x.of_site(s).from(0, c), slope = by_y.of_site(s).from(0, c);
        store(by_gate.at(0, s) + c, load(slope[0]));
        for (Index l = 1; l < n_l; l++) {
          Lanes sum{};
          for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++)
            sum += load(slope[lm]) * load(in[lm]);
          store(by_gate.at(0, s) + l * n + c, sum);
        }
      }
    const Features by_x = inner.pull_back(*pass.as<Pass>(), by_gate, work);
    for (Index s = 0; s < by_y.sites; s++)
      for (Index c = 0; c < n; c += WIDTH) {
        const View slope = by_y.of_site(s).from(0, c), out = by_x.of_site(s).from(0, c);
        for (Index l = 1; l < n_l; l++) {
          const Lanes gate = load(gates.at(0, s) + l * n + c);
          for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++)
            add_to(out[lm], gate * load(slope[lm]));
        }
      }
    return by_x;
  }

 private:
  Chain inner;
  Index n, n_l;
};

}  // namespace libgap
