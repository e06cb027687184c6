// A deep term: rounds of messages and layers, and a read-out. It mirrors
// ase_gap/descriptors/deep/network.py and descriptor.py.
//
// Between two rounds the ranks exchange their atoms' states, and on the way back the gradients in
// them. So the ghosts need reach only one cutoff.

#pragma once

#include "descriptor.h"
#include "messages.h"
#include "tally.h"

namespace libgap {

// Read one chain for each element.
inline std::vector<Chain> read_chains(Reader &in, Size input, Index n_elements) {
  std::vector<Chain> chains;
  for (Index element = 0; element < n_elements; element++) chains.emplace_back(in, input);
  return chains;
}

class Network {
 public:
  double cutoff = 0;
  Index exchange_width = 0;

  Network(Reader &in, Index n_elements)
      : embedding(in.matrix("embedding", n_elements, ANY)), morse(in, n_elements) {
    Size size{1, embedding.columns};
    for (Index left = in.integer("rounds", 1, 16); left > 0; left--) {
      if (!rounds.empty())
        exchange_width = std::max(exchange_width, size.rows * size.channels / 3 * 2);
      Messages messages(in, size, n_elements);
      std::vector<Chain> chains = read_chains(in, messages.output, n_elements);
      size = chains[0].output;
      for (const Chain &chain : chains) in.require(chain.output == size);
      cutoff = std::max({cutoff, messages.cutoff(), morse.cutoff});
      rounds.push_back({std::move(messages), std::move(chains)});
    }
    n_features = size.channels;
    labels = in.matrix("one_hot", n_elements, ANY);
    read_outs = read_chains(in, {1, n_features + 1 + labels.columns}, n_elements);
    in.require(size.rows == 1 && morse.output == Size{1, 1});
    for (const Chain &chain : read_outs) in.require(chain.output == OUTPUTS);
  }

  void add_to(Tally &tally, Structure &structure, Work &work) const {
    const Scratch::Loan loan(work);
    const States first({1, embedding.columns}, true, embedding.rows, embedding.rows, work);
    for (Index element = 0; element < embedding.rows; element++)
      first.put(element, embedding.view().from(element));
    std::vector<Record> records;
    const auto states_for = [&](size_t index) -> const States & {
      return index ? records[index - 1].states : first;
    };
    while (records.size() + 1 < rounds.size())
      records.push_back(
          forward(rounds[records.size()], states_for(records.size()), structure, work));

    // The gradients of the energy, and for the heat flux also of its three moments about each atom.
    const size_t n_gradients = tally.wants_heat_flux() ? 4 : 1;
    std::vector<States> by_output;
    for (size_t index = rounds.size(); index-- > 0;) {
      std::vector<States> by_input;
      while (index && by_input.size() < n_gradients)
        by_input.push_back(blank(rounds[index - 1], structure, work));
      const Record *record = index < records.size() ? &records[index] : nullptr;
      const Backward step{rounds[index], states_for(index), record, by_output, by_input};
      structure.for_each_batch(cutoff, [&](Batch &batch) { pull_back(step, batch, tally, work); });
      for (States &gradient : by_input)
        structure.exchange(gradient.all_sent, gradient.width(), false);
      by_output = std::move(by_input);
    }
  }

 private:
  struct Round {
    Messages messages;
    std::vector<Chain> chains;
  };
  // What a round but the last leaves for each atom. To run its layers again on the way back costs
  // less than to keep all that they found.
  struct Record {
    View densities;
    States states;
  };
  // One round on the way back. The last has no record, and the first no gradients in its input.
  struct Backward {
    const Round &round;
    const States &input;
    const Record *record;
    const std::vector<States> &by_output;
    std::vector<States> &by_input;
  };

  Matrix embedding;
  RadialSums morse;
  std::vector<Round> rounds;
  Index n_features;
  Matrix labels;
  std::vector<Chain> read_outs;

  static States blank(const Round &round, const Structure &structure, Work &work) {
    return {round.chains[0].output, false, structure.n_own(), structure.n_distinct(), work};
  }

  Record forward(const Round &round, const States &input, Structure &structure, Work &work) const {
    const Index rows = round.messages.output.rows, n = round.messages.output.channels;
    const Record record{work.matrix(structure.n_own() * rows, n), blank(round, structure, work)};
    structure.for_each_batch(cutoff, [&](Batch &batch) {
      const Scratch::Loan loan(work);
      const Features density =
          round.messages.gather(batch, round.messages.links_of(batch, work), input, work);
      const Features state = round.chains[batch.element].forward(density, work).y;
      for (Index s = 0; s < batch.size; s++) {
        const Index atom = batch.sites[s].atom;
        copy(density.of_site(s), record.densities.from(atom * rows), rows, n);
        record.states.put(atom, state.of_site(s));
      }
    });
    structure.exchange(record.states.all_sent, record.states.width(), true);
    return record;
  }

  void pull_back(const Backward &step, Batch &batch, Tally &tally, Work &work) const {
    const Scratch::Loan loan(work);
    const Messages &messages = step.round.messages;
    const Chain &chain = step.round.chains[batch.element];
    const Links *links = messages.links_of(batch, work);
    const Pass pass =
        chain.forward(step.record ? recalled(*step.record, messages.output, batch, work)
                                  : messages.gather(batch, links, step.input, work),
                      work);
    const auto by_density = [&](Index which) {
      const Features by_y = work.blank(chain.output, batch.size);
      for (Index s = 0; s < batch.size; s++)
        step.by_output[which].get(batch.sites[s].atom, by_y.of_site(s));
      return chain.pull_back(pass, by_y, work);
    };
    const auto by_input = [&](Index which) {
      return step.by_input.empty() ? nullptr : &step.by_input[which];
    };

    const Features of_energy =
        step.record ? by_density(0)
                    : chain.pull_back(pass, read_out(batch, pass.y, tally, work), work);
    messages.pull_back(batch, links, step.input, of_energy, by_input(0), work);
    tally.add_gradients(batch);

    for (int axis = 0; tally.wants_heat_flux() && axis < 3; axis++) {
      if (by_input(0))
        messages.pull_back(batch, links, step.input, of_energy, by_input(1 + axis), work, axis);
      if (!step.record) continue;  // the last round moves no other atom's energy
      batch.clear_gradients();
      messages.pull_back(batch, links, step.input, by_density(1 + axis), by_input(1 + axis), work);
      tally.add_moments(batch, axis);
    }
  }

  static Features recalled(const Record &record, Size size, const Batch &batch, Work &work) {
    const Features density = work.blank(size, batch.size);
    for (Index s = 0; s < batch.size; s++)
      copy(record.densities.from(batch.sites[s].atom * size.rows), density.of_site(s), size.rows,
           size.channels);
    return density;
  }

  // Add the energies, and return their gradients in the features. An atom's vector is its features,
  // its Morse energy, and the one-hot label of its element.
  Features read_out(const Batch &batch, Features features, Tally &tally, Work &work) const {
    const Pass pairs = morse.forward(batch, work);
    const Features x = work.zeros({1, n_features + 1 + labels.columns}, batch.size);
    for (Index s = 0; s < batch.size; s++) {
      Real *next = std::copy_n(features.at(0, s), n_features, x.at(0, s));
      *next++ = pairs.y.at(0, s)[0];
      std::copy_n(labels[batch.element], labels.columns, next);
    }
    const Features by_x = tally.add_read_out(batch, read_outs[batch.element], x, work);
    const Features by_feature = work.zeros(features.size, batch.size),
                   by_pairs = work.zeros({1, 1}, batch.size);
    for (Index s = 0; s < batch.size; s++) {
      std::copy_n(by_x.at(0, s), n_features, by_feature.at(0, s));
      by_pairs.at(0, s)[0] = by_x.at(0, s)[n_features];
    }
    morse.pull_back(batch, pairs, by_pairs, work);
    return by_feature;
  }
};

}  // namespace libgap
