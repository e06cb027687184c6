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
      for (Index a = 0; a < output.channels; a += WIDTH)
        add_to(density[0] + a, load(centre[batch.element] + a));
    }
    return pass;
  }

  void pull_back(const Batch &batch, const Pass &pass, Features by_y, Work &work) const override {
    const Saved *saved = pass.as<Saved>();
    for (Index s = 0; s < batch.size; s++)
      for (const int run : runs) {
        const Scratch::Loan loan(work);
        const auto &[links, radial] = *saved++;
        const Index n = padded(links.count);
        const View by_function = work.matrix(radial.stride, n);
        transpose(radial, by_function, n, radial.stride);
        const Spread spread{by_function, by_function.from(radial.stride / 2), links.harmonics,
                            work.matrix(output.rows, n), work.zeros({1, n}, 1).data};
        for (Index l = 0; l < bonds.harmonics.n_l; l++)
          spread.add<6>(by_y.of_site(s).from(0, run), l, starts[l], width(l), true);
        bonds.pull_back(links, spread.by_length, spread.by_harmonic);
      }
  }

 private:
  struct Saved {
    Links links;
    View radial;
  };

  // The way from dE/dC to the gradients in the bonds' harmonics and lengths. Each bond is a column.
  struct Spread {
    View values, slopes, harmonics, by_harmonic;
    Real *by_length;

    // Add what some functions of one l give, so MANY at a time and the rest by fewer.
    template <int MANY>
    void add(View by_y, Index l, Index first, Index count, bool is_first) const {
      for (; count >= MANY;
           count -= MANY, first += MANY, by_y = by_y.from(0, MANY), is_first = false)
        for (Index bond = 0; bond < harmonics.stride; bond += WIDTH) {
          Lanes value[MANY], by_value[MANY];
#pragma GCC unroll 8
          for (int a = 0; a < MANY; a++)
            value[a] = load(values[first + a] + bond), by_value[a] = Lanes{};
          for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++) {
            const Lanes harmonic = load(harmonics[lm] + bond);
            Lanes sum = is_first ? Lanes{} : load(by_harmonic[lm] + bond);
#pragma GCC unroll 8
            for (int a = 0; a < MANY; a++)
              sum += by_y[lm][a] * value[a], by_value[a] += by_y[lm][a] * harmonic;
            store(by_harmonic[lm] + bond, sum);
          }
          Lanes sum = load(by_length + bond);
#pragma GCC unroll 8
          for (int a = 0; a < MANY; a++) sum += by_value[a] * load(slopes[first + a] + bond);
          store(by_length + bond, sum);
        }
      if constexpr (MANY > 1)
        if (count) add<MANY - 1>(by_y, l, first, count, is_first);
    }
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
    const Index half = (n_functions + Eight::SIZE - 1) / Eight::SIZE * Eight::SIZE;
    const View rows = work.matrix(padded(links.count), 2 * half);
    const auto set = [&](Index n) -> const Curves & {
      return sets[set_of[links.bonds[n]->element]];
    };
    Curves::Place *places =
        work.take<Curves::Place>(links.count);  // all first, so that the searches overlap
    for (Index n = 0; n < links.count; n++) places[n] = set(n).locate(links.bonds[n]->length);
    for (Index n = 0; n < links.count; n++)
      set(n).all_at(places[n], links.weights[n], rows[n], rows[n] + half);
    std::fill(rows[links.count], rows[padded(links.count)], 0);
    return rows;
  }
};

}  // namespace libgap
