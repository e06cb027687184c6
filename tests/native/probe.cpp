// libgap, with one more function that runs a single chain of layers for the contract tests.

#include "gap.cpp"

// The arrays are laid out as (sites, rows, channels), as in Python.
extern "C" int probe_layers(const char *bytes, size_t size, int sites, int rows, int channels,
                            const double *x, double *y, const double *by_y, double *by_x) {
  return reporting("", [&] {
    Reader in({bytes, size});
    const Chain chain(in, {rows, channels});
    in.require(in.is_done());
    Work work;
    work.wants_grades = true;
    const auto each = [&](Features features, auto pair) {
      for (Index s = 0; s < sites; s++)
        for (Index lm = 0; lm < features.size.rows; lm++)
          for (Index c = 0; c < features.size.channels; c++) pair(features.at(lm, s)[c]);
      return features;
    };
    const Pass pass =
        chain.forward(each(work.zeros({rows, channels}, sites), [&](Real &v) { v = *x++; }), work);
    each(pass.y, [&](Real v) { *y++ = v; });
    const Features slopes = each(work.zeros(chain.output, sites), [&](Real &v) { v = *by_y++; });
    each(chain.pull_back(pass, slopes, work), [&](Real v) { *by_x++ = v; });
  });
}
