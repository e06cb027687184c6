// The library's own neighbour search, which makes a domain of a whole structure.

#pragma once

#include "failure.h"

namespace libgap {

class Search {
 public:
  // The atoms are wrapped into the cell, and surrounded by their images as ghosts.
  Search(int n_atoms, const int *atomic_numbers, const double *given, const double *cell,
         const int *periodic, double reach)
      : cutoff(reach),
        n_own(n_atoms),
        positions(given, given + 3 * Index(n_atoms)),
        originals(n_atoms) {
    std::iota(originals.begin(), originals.end(), 0);
    Vector lattice[3] = {};
    for (Index axis = 0; periodic && axis < 3; axis++)
      if (periodic[axis]) std::copy_n(cell + 3 * axis, 3, lattice[axis].begin());
    for (Index axis = 0; periodic && axis < 3; axis++)
      if (periodic[axis]) repeat_along(lattice[axis], reciprocal(lattice, periodic, axis));
    for (const int atom : originals) numbers.push_back(atomic_numbers[atom]);
    list_neighbours();
  }

  gap_domain domain() const {
    return {n_own,        int(numbers.size()), numbers.data(), positions.data(), counts.data(),
            lists.data(), originals.data(),    nullptr,        nullptr};
  }

 private:
  using Vector = std::array<double, 3>;
  // A cell with more images than this is far denser than any matter, and would exhaust the memory.
  static constexpr double MOST_IMAGES_PER_ATOM = 1000, SPARE_IMAGES = 1e5;
  const double cutoff;
  const int n_own;
  std::vector<double> positions;
  std::vector<int> originals, numbers, counts, neighbours;
  std::vector<const int *> lists;

  static double dot(const double *a, const double *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  }

  static void remove_part_along(const Vector &direction, Vector &vector) {
    const double share = dot(&vector[0], &direction[0]) / dot(&direction[0], &direction[0]);
    for (Index axis = 0; axis < 3; axis++) vector[axis] -= share * direction[axis];
  }

  // The vector whose product with a position is its fraction of one lattice vector. It lies across
  // the other periodic ones, and its length is 1 over the cell's height.
  static Vector reciprocal(const Vector *lattice, const int *periodic, Index axis) {
    const Index next = (axis + 1) % 3, last = (axis + 2) % 3;
    Vector across = lattice[axis], other = lattice[last];
    if (periodic[next])
      remove_part_along(lattice[next], across), remove_part_along(lattice[next], other);
    if (periodic[last]) remove_part_along(other, across);
    const double square = dot(&across[0], &across[0]);
    if (!(square > 1e-12 && std::isfinite(square)))
      fail(GAP_BAD_STRUCTURE,
           "the periodic lattice vectors are zero, parallel or not finite. Correct the cell.");
    return {across[0] / square, across[1] / square, across[2] / square};
  }

  void repeat_along(const Vector &step, const Vector &dual) {
    const double margin = cutoff * std::sqrt(dot(&dual[0], &dual[0]));
    const Index count = originals.size();
    if (count * (1 + 2 * margin) > std::min(MOST_IMAGES_PER_ATOM * n_own + SPARE_IMAGES, 4e8))
      fail(GAP_BAD_STRUCTURE,
           "the cell is too thin for the cutoff. Give it in Å, with short vectors.");
    for (Index atom = 0; atom < count; atom++) {
      const double unwrapped = dot(&positions[3 * atom], &dual[0]), cells = std::floor(unwrapped);
      if (!(std::abs(cells) < 1e9))
        fail(GAP_BAD_STRUCTURE, "an atom is far outside the cell. Shorten the time step.");
      for (Index axis = 0; axis < 3; axis++) positions[3 * atom + axis] -= cells * step[axis];
      const double fraction = unwrapped - cells;
      for (double shift = std::ceil(-margin - fraction); fraction + shift < 1 + margin; shift++) {
        if (shift == 0) continue;
        for (Index axis = 0; axis < 3; axis++)
          positions.push_back(positions[3 * atom + axis] + shift * step[axis]);
        originals.push_back(originals[atom]);
      }
    }
  }

  // Each atom's bin is named by three whole numbers. Sorted by those, the bins of one row are next
  // to each other, and empty space costs nothing.
  void list_neighbours() {
    using Entry = std::pair<Vector, int>;
    const auto bin_of = [&](Index atom) {
      Vector bin;
      for (Index axis = 0; axis < 3; axis++)
        bin[axis] = std::clamp(std::floor(positions[3 * atom + axis] / cutoff), -1e15, 1e15);
      return bin;
    };
    counts.assign(n_own, 0);
    lists.assign(n_own, nullptr);
    if (cutoff <= 0) return;
    std::vector<Entry> sorted;
    for (size_t atom = 0; atom < originals.size(); atom++) sorted.push_back({bin_of(atom), atom});
    std::sort(sorted.begin(), sorted.end());

    std::vector<Index> starts(n_own);
    std::vector<int> candidates;
    const Vector *current = nullptr;
    for (const auto &[bin, atom] : sorted) {
      if (atom >= n_own) continue;
      if (!current || bin != *current) {
        current = &bin;
        candidates.clear();
        for (const double x : {bin[0] - 1, bin[0], bin[0] + 1})
          for (const double y : {bin[1] - 1, bin[1], bin[1] + 1}) {
            auto entry =
                std::lower_bound(sorted.begin(), sorted.end(), Entry{{x, y, bin[2] - 1}, 0});
            for (; entry != sorted.end() && entry->first <= Vector{x, y, bin[2] + 1}; ++entry)
              candidates.push_back(entry->second);
          }
      }
      starts[atom] = neighbours.size();
      const double *centre = &positions[3 * Index(atom)];
      for (const int other : candidates) {
        const double *end = &positions[3 * Index(other)];
        const double vector[] = {end[0] - centre[0], end[1] - centre[1], end[2] - centre[2]};
        if (dot(vector, vector) < cutoff * cutoff && other != atom) neighbours.push_back(other);
      }
      counts[atom] = neighbours.size() - starts[atom];
    }
    for (int atom = 0; atom < n_own; atom++) lists[atom] = neighbours.data() + starts[atom];
  }
};

}  // namespace libgap
