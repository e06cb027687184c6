// SOAP's neighbour density. It mirrors DensityLayer.

#pragma once

#include "bonds.h"
#include "descriptor.h"

namespace libgap {

// C[lm, a] = c_a δ_l0 + Σ_j W(r_j) g_al(r_j) Y_lm(r_j / |r_j|)
//
// A neighbour's element chooses its set of radial functions g, and the run of channels that it adds
// to. For each run and each l, the sum is the matrix product of Y and W g.
class Density : public Descriptor {
 public:
  Density(Reader &in, Index n_elements) : bonds(in) {
    cutoff = bonds.cutoff();
    for (Index left = in.integer("sets", 1, n_elements); left > 0; left--)
      n_functions = sets.emplace_back(in, n_functions).size();
    set_of = in.integers("set_of_element", {n_elements}, 0, sets.size() - 1).values;
    starts = in.integers("first_function_of_l", {bonds.harmonics.n_l + 1}, 0, n_functions).values;
    centre = in.matrix("centre", n_elements, ANY);
    runs = in.integers("first_channels", {ANY}, 0, centre.columns).values;
    run_of = in.integers("first_channel_of_element", {n_elements}, -1, centre.columns).values;
    in.require(std::is_sorted(runs.begin(), runs.end()));
    for (Index l = 0; l < bonds.harmonics.n_l; l++)
      in.require(width(l) > 0 && runs.back() + padded(width(l)) <= centre.columns);
    output = {bonds.harmonics.size(), centre.columns};
  }

  Pass forward(const Batch &batch, Work &work) const override {
    const Pass pass{{}, work.zeros(output, batch.size), work.take<Saved>(batch.size * runs.size())};
    Saved *saved = pass.as<Saved>();
    for (Index s = 0; s < batch.size; s++) {
      const View density = pass.y.of_site(s);
      // A product fills whole lanes, so it may spill into the next run, which then overwrites that.
      for (const int run : runs) {
        const auto takes = [&](int element) { return run_of[element] == run; };
        const Links links = bonds.forward(batch.sites[s], takes, work);
        const View radial = radial_functions(links, work);
        for (Index l = 0; l < bonds.harmonics.n_l; l++)
          multiply(links.harmonics.from(l * l), radial.from(0, starts[l]), density.from(l * l, run),
                   2 * l + 1, links.count, width(l));
        *saved++ = {links, radial};
      }
      for (Index a = 0; a < output.channels; a += WIDTH) add_to(density[0] + a, load(centre[batch.element] + a));
    }
    return pass;
  }

  void pull_back(const Batch &batch, const Pass &pass, Features by_y, Work &work) const override {
    const Saved *saved = pass.as<Saved>();
    for (Index s = 0; s < batch.size; s++)
      for (const int run : runs) {
        const Scratch::Loan loan(work);
        const auto &[links, radial] = *saved++;
        // Each row has the gradients in one harmonic of all bonds, and then their slopes in r.
        const Index n = padded(links.count);
        const View by_bond = transposed(radial, n, work), by_harmonic = work.matrix(output.rows, 2 * n);
        for (Index l = 0; l < bonds.harmonics.n_l; l++)
          multiply(by_y.of_site(s).from(l * l, run), by_bond.from(starts[l]), by_harmonic.from(l * l),
                   2 * l + 1, width(l), 2 * n);
        Real *by_length = work.take<Real>(n);
        for (Index first = 0; first < n; first += WIDTH) {
          Lanes sum{};
          for (Index lm = 0; lm < output.rows; lm++)
            sum += load(by_harmonic[lm] + n + first) * load(links.harmonics[lm] + first);
          store(by_length + first, sum);
        }
        bonds.pull_back(links, by_length, by_harmonic);
      }
  }

 private:
  struct Saved {
    Links links;
    View radial;
  };

  BondLayer bonds;
  std::vector<Curves> sets;
  Index n_functions = ANY;
  std::vector<int> set_of, run_of;  // by the neighbour's element. A run of -1 leaves it out.
  std::vector<int> starts, runs;
  Matrix centre;  // by the site's element

  Index width(Index l) const { return starts[l + 1] - starts[l]; }

  // Each bond gets a row of W g and then of its slopes. Rows of zeros fill the last lanes.
  View radial_functions(const Links &links, Work &work) const {
    const Index half = padded(n_functions);
    const View rows = work.matrix(padded(links.count), 2 * half);
    for (Index n = 0; n < links.count; n++) {
      const Bond &bond = *links.bonds[n];
      sets[set_of[bond.element]].all_at(bond.length, links.weights[n], rows[n], rows[n] + half);
    }
    std::fill(rows[links.count], rows[padded(links.count)], 0);
    return rows;
  }

  // Each function gets a row of its values for n bonds, and then of its slopes.
  View transposed(View radial, Index n, Work &work) const {
    const Index half = padded(n_functions);
    const View rows = work.matrix(half, 2 * n);
    transpose(radial, rows, n, half);
    transpose(radial.from(0, half), rows.from(0, n), n, half);
    return rows;
  }
};

}  // namespace libgap
