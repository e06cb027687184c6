// The atoms of one computation, handed out as batches of sites with their bonds.

#pragma once

#include "lanes.h"

namespace libgap {

// The way from a site to one of its neighbours.
struct Bond {
  double vector[3], length;
  double gradient[3];  // dE/d(vector), to which each part of the model adds
  int atom, element;
};

struct Site {
  int atom;
  Bond *first, *last;

  Bond *begin() const { return first; }
  Bond *end() const { return last; }
  Index size() const { return last - first; }
};

// As many sites of one element as the matrix product takes at once.
struct Batch {
  static constexpr Index MOST = 6;
  int element = 0;
  Index size = 0;
  Site sites[MOST] = {};

  // The bonds of all its sites lie one after another.
  Site all_bonds() const { return {0, sites[0].first, sites[size - 1].last}; }

  void clear_gradients() {
    for (Bond &bond : all_bonds()) bond.gradient[0] = bond.gradient[1] = bond.gradient[2] = 0;
  }
};

class Structure {
 public:
  // `given_elements` has the index of each atom's element in the model, or GAP_ABSENT.
  Structure(const gap_domain &given, std::vector<int> given_elements, Index element_count)
      : domain(given), elements(std::move(given_elements)), n_elements(element_count) {}

  Index n_own() const { return domain.n_own; }
  // How many atoms a bond can end at. Copies count as their originals.
  Index n_distinct() const {
    if (!domain.originals || !domain.n_all) return domain.n_all;
    return 1 + *std::max_element(domain.originals, domain.originals + domain.n_all);
  }
  int element_of(Index atom) const { return elements[atom]; }

  // Call `visit` with batches that hold each own atom once, with its bonds up to the cutoff.
  void for_each_batch(double cutoff, const std::function<void(Batch &)> &visit) {
    std::vector<Batch> filling(n_elements);
    const auto finish = [&](Batch &batch) {
      find_bonds(batch, cutoff);
      visit(batch);
      batch.size = 0;
    };
    for (int atom = 0; atom < domain.n_own; atom++) {
      if (elements[atom] == GAP_ABSENT) continue;
      Batch &batch = filling[elements[atom]];
      batch.element = elements[atom];
      batch.sites[batch.size++].atom = atom;
      if (batch.size == Batch::MOST) finish(batch);
    }
    for (Batch &batch : filling)
      if (batch.size) finish(batch);
  }

  // Do what gap_exchange describes, for n_distinct rows.
  template <typename T>
  void exchange(T *values, Index width, bool to_ghosts) const {
    if (!domain.exchange) return;
    if constexpr (std::is_same_v<T, double>) {
      if (domain.exchange(domain.context, values, width, to_ghosts) != 0)
        fail(GAP_BAD_ARGUMENT, "the caller's exchange function failed.");
    } else {
      std::vector<double> wide(values, values + n_distinct() * width);
      exchange(wide.data(), width, to_ghosts);
      std::copy(wide.begin(), wide.end(), values);
    }
  }

 private:
  static constexpr int INDEX_BITS = (1 << 29) - 1;
  static constexpr double COINCIDENT = 1e-6;  // Å
  const gap_domain &domain;
  const std::vector<int> elements;
  const Index n_elements;
  std::vector<Bond> bonds;

  void find_bonds(Batch &batch, double cutoff) {
    size_t most = 0;
    for (Index s = 0; s < batch.size; s++) {
      const int atom = batch.sites[s].atom, count = domain.neighbour_counts[atom];
      if (count < 0 || (count && !domain.neighbours[atom])) fail_for_list(atom);
      most += count;
    }
    if (bonds.size() < most) bonds.resize(most);
    Bond *next = bonds.data();
    for (Index s = 0; s < batch.size; s++) {
      batch.sites[s].first = next;
      batch.sites[s].last = next = bonds_of(batch.sites[s].atom, cutoff, next);
    }
    batch.clear_gradients();
  }

  // Write an atom's bonds from `first` on, and return where they end.
  Bond *bonds_of(int atom, double cutoff, Bond *first) const {
    const double *positions = domain.positions, *centre = positions + 3 * Index(atom);
    const double x = centre[0], y = centre[1], z = centre[2], square = cutoff * cutoff;
    const int count = domain.neighbour_counts[atom], n_all = domain.n_all;
    const int *listed = domain.neighbours[atom], *element = elements.data();
    Bond *last = first;
    for (int n = 0; n < count; n++) {  // with no branch on the distance, which cannot be foreseen
      const Index other = listed[n] & INDEX_BITS;
      if (other >= n_all) fail_for_list(atom);
      const double *end = positions + 3 * other;
      const double dx = end[0] - x, dy = end[1] - y, dz = end[2] - z,
                   length = dx * dx + dy * dy + dz * dz;
      last->vector[0] = dx, last->vector[1] = dy, last->vector[2] = dz;
      last->length = length;
      last->atom = other;
      last += (length < square) & (element[other] != GAP_ABSENT);
    }
    for (Bond *bond = first; bond < last; bond++) {
      bond->length = std::sqrt(bond->length);
      bond->element = element[bond->atom];
      if (domain.originals) bond->atom = domain.originals[bond->atom];
      if (bond->length < COINCIDENT) fail_for_overlap(atom, bond->atom);
    }
    return last;
  }

  [[noreturn]] static void fail_for_list(int atom) {
    fail(GAP_BAD_ARGUMENT, "the neighbour list of atom " + std::to_string(atom) +
                               " is no list of indices below n_all. They start at 0.");
  }

  [[noreturn]] static void fail_for_overlap(int atom, int other) {
    fail(GAP_BAD_STRUCTURE, "the atoms with the indices " + std::to_string(atom) + " and " +
                                std::to_string(other) + " coincide. Remove one.");
  }
};

}  // namespace libgap
