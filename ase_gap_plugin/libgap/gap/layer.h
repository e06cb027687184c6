// The contract of a layer, and the chain that joins layers. As in
// ase_gap/_support/compiled/layers.py, a layer works on a few atoms of one element, which are
// called its sites.

#pragma once

#include "reader.h"

namespace libgap {

// How many numbers a layer takes or gives for one site: a row of channels for each harmonic lm.
struct Size {
  Index rows, channels;

  bool operator==(const Size &other) const {
    return rows == other.rows && channels == other.channels;
  }

  // The number of l that have these rows.
  Index n_l() const { return std::lround(std::sqrt(rows)); }
};

// Numbers of some sites, laid out as (rows, sites, padded channels). So all that one l has is a
// matrix.
struct Features {
  Real *data = nullptr;
  Size size{};
  Index sites = 0;

  Index stride() const { return padded(size.channels); }
  Index count() const { return size.rows * sites * stride(); }
  Real *at(Index lm, Index site) const { return data + (lm * sites + site) * stride(); }
  View from_row(Index lm) const { return {at(lm, 0), stride()}; }
  View of_site(Index site) const { return {at(0, site), sites * stride()}; }
};

// Memory that is handed out in order, like a stack.
class Scratch {
  struct alignas(64) Line {
    char bytes[64];
  };
  // How many blocks are in use, and what is left of the last.
  struct Top {
    size_t n_open = 0;
    Line *next = nullptr, *end = nullptr;
  };

 public:
  // All that is taken while one of these lives goes back when it ends.
  class Loan {
   public:
    explicit Loan(Scratch &lender) : scratch(lender), before(lender.top) {}
    ~Loan() { scratch.top = before; }

   private:
    Scratch &scratch;
    const Top before;
  };

  template <typename T>
  T *take(Index count) {
    const Index size = (count * sizeof(T) + sizeof(Line) - 1) / sizeof(Line);
    if (size >= top.end - top.next) open_next_block(size);
#ifdef GAP_POISON_SCRATCH  // The tests fill it with NaN, to show any read of what was never
                           // written.
    std::memset(top.next, 0xff, size * sizeof(Line));
#endif
    return reinterpret_cast<T *>(std::exchange(top.next, top.next + size));
  }

  View matrix(Index rows, Index columns) {
    return {take<Real>(rows * padded(columns)), padded(columns)};
  }

  // The caller writes all of it, with the padding.
  Features blank(Size size, Index sites) {
    return {matrix(size.rows * sites, size.channels).data, size, sites};
  }

  Features zeros(Size size, Index sites) {
    const Features found = blank(size, sites);
    std::fill_n(found.data, found.count(), 0);
    return found;
  }

 private:
  static constexpr Index SPARE_LINES = 4096;
  struct Block {
    std::unique_ptr<Line[]> lines;
    Index size = 0;
  };
  std::vector<Block> blocks;
  Top top;

  void open_next_block(Index size) {
    if (top.n_open == blocks.size()) blocks.emplace_back();
    Block &block = blocks[top.n_open];
    if (const Index wanted = size + size / 8 + SPARE_LINES; block.size <= size) {
      block = {};
      block = {std::unique_ptr<Line[]>(new Line[wanted]), wanted};
    }
    top = {top.n_open + 1, block.lines.get(), block.lines.get() + block.size};
  }
};

// One computation's memory, and what it was asked for.
struct Work : Scratch {
  bool is_fenced = true, wants_grades = false;
};

// What a forward pass found: its input, its output, and whatever else its pull-back needs.
struct Pass {
  Features x, y;
  void *saved = nullptr;

  template <typename T>
  T *as() const {
    return static_cast<T *>(saved);
  }
};

// A differentiable function y(x). Its constructor reads its parameters, given the size of x.
class Layer {
 public:
  Size output{};

  virtual ~Layer() = default;
  virtual Pass forward(Features x, Work &work) const = 0;
  // Return dE/dx from dE/dy, by the chain rule. No argument is changed, so this can be repeated.
  virtual Features pull_back(const Pass &pass, Features by_y, Work &work) const = 0;
};

// Read a layer of any kind, within so many others. It is defined in model.h, which knows all kinds.
std::unique_ptr<Layer> read_layer(Reader &in, Size input, int depth);

// Layers that are applied in turn. One with none stands for an element that a term leaves out.
class Chain : public Layer {
 public:
  Chain(Reader &in, Size input, int depth = 0) {
    in.require(depth < 8, "layers lie too deep");
    output = input;
    for (Index left = in.integer("layers", 0, 64); left > 0; left--) {
      layers.push_back(read_layer(in, output, depth + 1));
      output = layers.back()->output;
    }
  }

  bool is_empty() const { return layers.empty(); }

  Pass forward(Features x, Work &work) const override {
    Pass whole{x, x, work.take<Pass>(layers.size())};
    for (size_t n = 0; n < layers.size(); n++)
      whole.y = (whole.as<Pass>()[n] = layers[n]->forward(whole.y, work)).y;
    return whole;
  }

  Features pull_back(const Pass &pass, Features by_y, Work &work) const override {
    for (size_t n = layers.size(); n-- > 0;)
      by_y = layers[n]->pull_back(pass.as<Pass>()[n], by_y, work);
    return by_y;
  }

 private:
  std::vector<std::unique_ptr<Layer>> layers;
};

}  // namespace libgap
