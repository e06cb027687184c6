// The bonds that a density sees, with their weights and harmonics. It mirrors BondLayer.

#pragma once

#include "curves.h"
#include "harmonics.h"
#include "layer.h"
#include "structure.h"

namespace libgap {

// Some bonds of one site. Each is a column of the two matrices, which are padded to whole lanes.
struct Links {
  Index count;
  Bond **bonds;
  Point *weights;   // W(r)
  View directions;  // the unit vectors, and 1 / r
  View harmonics;

  Vectors units(Index first) const {
    return {load(directions[0] + first), load(directions[1] + first), load(directions[2] + first)};
  }
};

class BondLayer {
 public:
  explicit BondLayer(Reader &in) : weighting(in, 1), harmonics(in) {}

  Curves weighting;
  Harmonics harmonics;

  double cutoff() const { return weighting.end(); }

  // Return the bonds within the cutoff that end at the elements for which `takes` is true.
  template <typename Filter>
  Links forward(const Site &site, Filter takes, Work &work) const {
    Bond **bonds = work.take<Bond *>(site.size());
    Index count = 0;
    for (Bond &bond : site) {
      bonds[count] = &bond;
      count += int(bond.length < cutoff()) & int(takes(bond.element));
    }
    const Links links{count, bonds, work.take<Point>(count), work.matrix(4, count),
                      work.matrix(harmonics.size(), count)};
    for (Index row = 0; count && row < 4; row++)
      store(links.directions[row] + padded(count) - WIDTH, Lanes{});
    Curves::Place *places = work.take<Curves::Place>(count);
    for (Index n = 0; n < count; n++) {
      const double per_length = links.directions[3][n] = 1 / bonds[n]->length;
      for (Index axis = 0; axis < 3; axis++)
        links.directions[axis][n] = bonds[n]->vector[axis] * per_length;
      places[n] = weighting.locate(bonds[n]->length);
    }
    for (Index n = 0; n < count; n++) links.weights[n] = weighting.at(places[n]);
    for (Index n = 0; n < count; n += WIDTH)
      harmonics.fill(links.units(n), links.harmonics.from(0, n));
    return links;
  }

  // Add to the bonds' gradients, from those in their lengths and in their harmonics.
  void pull_back(const Links &links, const Real *by_length, View by_harmonic) const {
    for (Index first = 0; first < links.count; first += WIDTH) {
      const Vectors unit = links.units(first),
                    by_unit = harmonics.pull_back(unit, by_harmonic.from(0, first));
      const Lanes per_length = load(links.directions[3] + first);
      const Lanes along =
          load(by_length + first) -
          per_length * (unit.x * by_unit.x + unit.y * by_unit.y + unit.z * by_unit.z);
      Real gradient[3][WIDTH];
      store(gradient[0], per_length * by_unit.x + along * unit.x);
      store(gradient[1], per_length * by_unit.y + along * unit.y);
      store(gradient[2], per_length * by_unit.z + along * unit.z);
      for (Index n = 0; n < std::min(WIDTH, links.count - first); n++) {
        double *sum = links.bonds[first + n]->gradient;
        sum[0] += gradient[0][n], sum[1] += gradient[1][n], sum[2] += gradient[2][n];
      }
    }
  }
};

}  // namespace libgap
