// One round of message passing. It mirrors ase_gap/descriptors/deep/messages.py, where an atom's
// state has the channels [K, T, E], and the density of atom i is
//
//     A_i[lm] = K_i[lm] + Σ_j { a_l(r) T_j[lm] + b_l(r) s_ij Y_lm },   s_ij = Σ_lm E_j[lm] Y_lm.

#pragma once

#include "bonds.h"

namespace libgap {

// The states that go into a round, or gradients in them. Only [T, E] is sent, so only that has
// rows for ghosts. The first round's states go by element, and the others by atom.
struct States {
  Index rows, n;  // n is the number of channels in each of K, T and E
  bool is_by_element;
  Real *all_kept, *all_sent;

  States(Size size, bool by_element, Index n_keeping, Index n_sending, Work &work)
      : rows(size.rows),
        n(size.channels / 3),
        is_by_element(by_element),
        all_kept(work.zeros({rows, n}, n_keeping).data),
        all_sent(work.zeros({rows, 2 * n}, n_sending).data) {}

  Index width() const { return 2 * rows * n; }
  View kept(Index atom, Index element) const {
    return {all_kept + (is_by_element ? element : atom) * rows * n, n};
  }
  View sent(Index atom, Index element) const {
    return {all_sent + (is_by_element ? element : atom) * width(), 2 * n};
  }

  void put(Index index, View state) const {
    copy(state, kept(index, index), rows, n);
    copy(state.from(0, n), sent(index, index), rows, 2 * n);
  }

  void get(Index index, View state) const {
    copy(kept(index, index), state, rows, n);
    copy(sent(index, index), state.from(0, n), rows, 2 * n);
  }
};

class Messages {
 public:
  Size output;

  Messages(Reader &in, Size state, Index element_count)
      : bonds(in),
        n_elements(element_count),
        n(state.channels / 3),
        n_l(bonds.harmonics.n_l),
        n_l_sent(state.n_l()) {
    in.require(state.channels % (3 * Eight::SIZE) == 0 && n_l_sent <= n_l);
    output = {n_l * n_l, n};
    for (Index left = in.integer("sets", 1, n_elements * n_elements); left > 0; left--) {
      sets.push_back(in.matrix("splines", ANY, (n_l + n_l_sent) * n));
      in.require(sets.back().rows >= 4);
    }
    set_of = in.integers("set_of_pair", {n_elements, n_elements}, 0, sets.size() - 1).values;
  }

  double cutoff() const { return bonds.cutoff(); }

  Links *links_of(const Batch &batch, Work &work) const {
    Links *links = work.take<Links>(batch.size);
    for (Index s = 0; s < batch.size; s++)
      links[s] = bonds.forward(batch.sites[s], [](int) { return true; }, work);
    return links;
  }

  Features gather(const Batch &batch, const Links *links, const States &states, Work &work) const {
    const Features density = work.blank(output, batch.size);
    for (Index s = 0; s < batch.size; s++) {
      const Scratch::Loan loan(work);
      const View received = work.matrix(states.rows, n),
                 factors = work.matrix(links[s].count, n_l * n);
      copy(states.kept(batch.sites[s].atom, batch.element), received, states.rows, n);
      for (Index link = 0; link < links[s].count; link++)
        receive(message(batch, links[s], link, states), received, factors[link]);
      const View out = density.of_site(s);
      for (Index l = 0; l < n_l; l++)
        multiply(links[s].harmonics.from(l * l), factors.from(0, l * n), out.from(l * l), 2 * l + 1,
                 links[s].count, n);
      add(received, out, states.rows, n);
    }
    return density;
  }

  // From dE/dA, add to the bonds' gradients, and to those in the states if there are any.
  //
  // With a `lever_axis`, each message counts by that component of r_i - r_j, and only the senders'
  // states are added to. That moves the origin of a moment from the receiver to the sender.
  void pull_back(const Batch &batch, const Links *links, const States &states, Features by_density,
                 States *by_state, Work &work, int lever_axis = -1) const {
    for (Index s = 0; s < batch.size; s++) {
      const Scratch::Loan loan(work);
      const Index count = links[s].count;
      const View slope = work.matrix(output.rows, n), seen = work.matrix(count, n_l * n);
      copy(by_density.of_site(s), slope, output.rows, n);
      for (Index l = 0; l < n_l; l++)
        multiply(Transposed{links[s].harmonics.from(l * l)}, slope.from(l * l), seen.from(0, l * n),
                 count, 2 * l + 1, n);
      const View by_harmonic = work.zeros({output.rows, count}, 1).from_row(0);
      Real *by_length = work.zeros({1, count}, 1).data;
      const View unwanted = work.zeros({states.rows, 2 * n}, 1).from_row(0);
      const View turning = work.zeros({output.rows, WIDTH}, 1).from_row(0);
      for (Index link = 0; link < count; link++) {
        const Bond &bond = *links[s].bonds[link];
        const View by_sent = by_state ? by_state->sent(bond.atom, bond.element) : unwanted;
        const Real lever = lever_axis < 0 ? 1 : -bond.vector[lever_axis];
        const Message one = message(batch, links[s], link, states);
        by_length[link] = return_to_sender(one, slope, seen[link], lever, by_sent, turning);
        for (Index lm = 1; lm < output.rows; lm++) {
          by_harmonic[lm][link] = total(load(turning[lm]));
          store(turning[lm], Lanes{});
        }
      }
      if (lever_axis >= 0) continue;
      bonds.pull_back(links[s], by_length, by_harmonic);
      if (by_state) add(slope, by_state->kept(batch.sites[s].atom, batch.element), states.rows, n);
    }
  }

 private:
  BondLayer bonds;
  Index n_elements, n, n_l, n_l_sent;
  // Each column has a spline's coefficients: the channels of b_l for each l, and then those of a_l.
  std::vector<Matrix> sets;
  std::vector<int> set_of;  // by the elements of the receiver and of the sender

  // What one bond carries: the sender's [T, E], its harmonics, and its four rows of spline
  // coefficients with their factors, which include the cutoff function.
  struct Message {
    View sent, harmonics, splines;
    Real values[4], slopes[4];

    Real y(Index lm) const { return harmonics[lm][0]; }

    Eight radial(const Real *factors, Index column) const {
      return Eight::at(splines[0] + column) * factors[0] +
             Eight::at(splines[1] + column) * factors[1] +
             Eight::at(splines[2] + column) * factors[2] +
             Eight::at(splines[3] + column) * factors[3];
    }
  };

  Message message(const Batch &batch, const Links &links, Index link, const States &states) const {
    const Bond &bond = *links.bonds[link];
    const Matrix &set = sets[set_of[batch.element * n_elements + bond.element]];
    const double rate = (set.rows - 3) / cutoff();
    const BSplines basis(bond.length * rate, rate, set.rows);
    Message found{states.sent(bond.atom, bond.element),
                  links.harmonics.from(0, link),
                  set.view().from(basis.first),
                  {},
                  {}};
    const Point fade = links.weights[link];
    for (Index k = 0; k < 4; k++) {
      found.values[k] = fade.value * basis.values[k];
      found.slopes[k] = fade.value * basis.slopes[k] + fade.slope * basis.values[k];
    }
    return found;
  }

  // s, for eight channels.
  Eight along_bond(const Message &one, Index c) const {
    Eight sum{};
    for (Index lm = 0; lm < n_l_sent * n_l_sent; lm++)
      sum += Eight::at(one.sent[lm] + n + c) * one.y(lm);
    return sum;
  }

  // Add a_l T to `received`, and write b_l s for each l to `factors`.
  void receive(const Message &one, View received, Real *factors) const {
    for (Index c = 0; c < n; c += Eight::SIZE) {
      const Eight s = along_bond(one, c);
      for (Index l = 0; l < n_l; l++)
        (s * one.radial(one.values, l * n + c)).store_at(factors + l * n + c);
      for (Index l = 0; l < n_l_sent; l++) {
        const Eight a = one.radial(one.values, (n_l + l) * n + c);
        for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++)
          (a * Eight::at(one.sent[lm] + c)).add_at(received[lm] + c);
      }
    }
  }

  // Add the gradient in [T, E], add that in each harmonic to lanes of `turning`, and return that in
  // r. `seen` comes as the sum over m of Y_lm dE/dA[lm] for each l, and is overwritten by b_l s.
  Real return_to_sender(const Message &one, View slope, Real *seen, Real lever, View by_sent,
                        View turning) const {
    Lanes by_length{};
    for (Index c = 0; c < n; c += Eight::SIZE) {
      const Eight s = along_bond(one, c);
      Eight by_s{}, by_b{};
      for (Index at = c; at < n_l * n; at += n) {
        const Eight b = one.radial(one.values, at);
        by_s += b * Eight::at(seen + at);
        by_b += one.radial(one.slopes, at) * Eight::at(seen + at);
        (b * s).store_at(seen + at);
      }
      by_length += (s * by_b).folded();
      for (Index l = 0; l < n_l_sent; l++) {
        const Eight a = one.radial(one.values, (n_l + l) * n + c) * lever,
                    factor = Eight::at(seen + l * n + c);
        Eight by_a{};
        for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++) {
          const Eight entry = Eight::at(slope[lm] + c);
          by_a += entry * Eight::at(one.sent[lm] + c);
          add_to(turning[lm], (factor * entry + by_s * Eight::at(one.sent[lm] + n + c)).folded());
          (a * entry).add_at(by_sent[lm] + c);
          (by_s * (lever * one.y(lm))).add_at(by_sent[lm] + n + c);
        }
        by_length += (by_a * one.radial(one.slopes, (n_l + l) * n + c)).folded();
      }
      for (Index l = n_l_sent; l < n_l; l++) {
        const Eight factor = Eight::at(seen + l * n + c);
        for (Index lm = l * l; lm < (l + 1) * (l + 1); lm++)
          add_to(turning[lm], (factor * Eight::at(slope[lm] + c)).folded());
      }
    }
    return total(by_length);
  }
};

}  // namespace libgap
