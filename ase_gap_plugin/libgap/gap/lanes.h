// Numbers that the processor works on side by side, and the one matrix product.

#pragma once

#include "failure.h"

namespace libgap {

// Features and parameters have this type. Positions, and sums over atoms, are always doubles.
#ifdef GAP_SINGLE_PRECISION
using Real = float;
#else
using Real = double;
#endif
constexpr bool IS_SINGLE = sizeof(Real) < sizeof(double);

typedef Real Lanes __attribute__((vector_size(32)));
typedef Real LanesAnywhere __attribute__((vector_size(32), aligned(sizeof(Real))));
constexpr Index WIDTH = sizeof(Lanes) / sizeof(Real);

constexpr Index padded(Index count) { return (count + WIDTH - 1) / WIDTH * WIDTH; }

inline Lanes full(Real value) { return value - Lanes{}; }

inline Lanes load(const Real *from) { return *reinterpret_cast<const LanesAnywhere *>(from); }

inline void store(Real *to, Lanes lanes) { *reinterpret_cast<LanesAnywhere *>(to) = lanes; }

inline void add_to(Real *to, Lanes lanes) { store(to, load(to) + lanes); }

inline Real total(Lanes lanes) {
  Real sum = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
  for (Index n = 4; n < WIDTH; n++) sum += lanes[n];
  return sum;
}

inline Lanes square_root(Lanes lanes) {
  for (Index n = 0; n < WIDTH; n++) lanes[n] = std::sqrt(lanes[n]);
  return lanes;
}

// The scalar product of two rows that are padded with zeros.
inline Real dot(const Real *a, const Real *b, Index count) {
  Lanes sum{};
  for (Index n = 0; n < count; n += WIDTH) sum += load(a + n) * load(b + n);
  return total(sum);
}

// Eight channels, in as many lanes as they need. Loops that take these have half the overhead.
struct Eight {
  static constexpr Index SIZE = 8;
  Lanes low, high;  // of which single precision uses only the first

  static Eight at(const Real *from) { return {load(from), load(from + SIZE - WIDTH)}; }
  void store_at(Real *to) const {
    store(to, low);
    if (WIDTH < SIZE) store(to + WIDTH, high);
  }
  void add_at(Real *to) const { (at(to) + *this).store_at(to); }
  Lanes folded() const { return WIDTH < SIZE ? low + high : low; }

  Eight operator+(Eight other) const { return {low + other.low, high + other.high}; }
  Eight operator*(Eight other) const { return {low * other.low, high * other.high}; }
  Eight operator*(Real factor) const { return {low * factor, high * factor}; }
  void operator+=(Eight other) { *this = *this + other; }
};

// Memory that starts at a cache line, so that no lanes straddle two.
template <typename T>
struct Aligned : std::allocator<T> {
  static constexpr std::align_val_t LINE{64};
  template <typename Other>
  struct rebind {
    using other = Aligned<Other>;
  };
  T *allocate(size_t count) { return static_cast<T *>(::operator new(count * sizeof(T), LINE)); }
  void deallocate(T *values, size_t) { ::operator delete(values, LINE); }
};

using Reals = std::vector<Real, Aligned<Real>>;

// A view of a matrix, which is small enough to be passed in registers.
struct View {
  Real *data;
  Index stride;

  Real *operator[](Index row) const { return data + row * stride; }
  View from(Index row, Index column = 0) const { return {(*this)[row] + column, stride}; }
  Real at(Index row, Index column) const { return (*this)[row][column]; }
};

struct Transposed {
  View other;

  Transposed from(Index row) const { return {other.from(0, row)}; }
  Real at(Index row, Index column) const { return other[column][row]; }
};

template <size_t... ROWS>
Lanes down_column(View from, std::index_sequence<ROWS...>) {
  return Lanes{*from[ROWS]...};
}

// These two take whole lanes of columns.

inline void copy(View from, View to, Index rows, Index columns) {
  for (Index i = 0; i < rows; i++)
    for (Index k = 0; k < columns; k += WIDTH) store(to[i] + k, load(from[i] + k));
}

inline void add(View from, View to, Index rows, Index columns) {
  for (Index i = 0; i < rows; i++)
    for (Index k = 0; k < columns; k += WIDTH) add_to(to[i] + k, load(from[i] + k));
}

// This takes whole lanes of rows.
inline void transpose(View from, View to, Index rows, Index columns) {
  for (Index i = 0; i < rows; i += WIDTH) {
#pragma GCC unroll 2
    for (Index k = 0; k < columns; k++)
      store(to[k] + i, down_column(from.from(i, k), std::make_index_sequence<WIDTH>()));
  }
}

using Shape = std::vector<Index>;

// An array as the file has it.
template <typename T>
struct Array {
  Shape shape;
  std::vector<T> values;

  const T &operator[](Index n) const { return values[n]; }
  Index size() const { return values.size(); }
};

// A matrix of parameters, whose rows are padded with zeros.
struct Matrix {
  Index rows = 0, columns = 0;
  Reals values;

  Matrix() = default;
  Matrix(Index height, Index width)
      : rows(height), columns(width), values(rows * padded(columns)) {}
  explicit Matrix(const Array<double> &given) : Matrix(given.shape[0], given.shape[1]) {
    for (Index i = 0; i < rows; i++) std::copy_n(&given[i * columns], columns, (*this)[i]);
  }

  View view() const { return {const_cast<Real *>(values.data()), padded(columns)}; }
  Real *operator[](Index row) const { return view()[row]; }

  Matrix transposed() const {
    Matrix other(columns, rows);
    for (Index i = 0; i < rows; i++)
      for (Index k = 0; k < columns; k++) other[k][i] = (*this)[i][k];
    return other;
  }
};

// Write so many ROWS and RUNS of lanes of a b to c. All their sums stay in registers.
template <int ROWS, int RUNS, typename Left>
void multiply_tile(Left a, View b, View c, Index depth) {
  Lanes sums[ROWS][RUNS] = {};
  for (Index k = 0; k < depth; k++) {
#pragma GCC unroll 8
    for (int i = 0; i < ROWS; i++) {
      const Lanes factor = full(a.at(i, k));
#pragma GCC unroll 2
      for (int n = 0; n < RUNS; n++) sums[i][n] += factor * load(b[k] + n * WIDTH);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < ROWS; i++) {
#pragma GCC unroll 2
    for (int n = 0; n < RUNS; n++) store(c[i] + n * WIDTH, sums[i][n]);
  }
}

// Write some rows of a b to c, with the tallest tile that they fill, and so on for the rest.
template <int ROWS, typename Left>
void multiply_rows(Left a, View b, View c, Index rows, Index depth, Index columns) {
  for (; rows >= ROWS; rows -= ROWS, a = a.from(ROWS), c = c.from(ROWS)) {
    Index n = 0;
    for (; n + WIDTH < columns; n += 2 * WIDTH)
      multiply_tile<ROWS, 2>(a, b.from(0, n), c.from(0, n), depth);
    if (n < columns) multiply_tile<ROWS, 1>(a, b.from(0, n), c.from(0, n), depth);
  }
  if constexpr (ROWS > 1)
    if (rows) multiply_rows<ROWS - 1>(a, b, c, rows, depth, columns);
}

// c = a b, where a is (rows, depth) and b is (depth, columns). A may be Transposed.
// The columns of b and c are read and written in whole lanes.
template <typename Left>
void multiply(Left a, View b, View c, Index rows, Index depth, Index columns) {
  multiply_rows<6>(a, b, c, rows, depth, columns);
}

inline void multiply(View a, const Matrix &b, View c, Index rows) {
  multiply(a, b.view(), c, rows, b.rows, b.columns);
}

}  // namespace libgap
