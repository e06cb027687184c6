// The exported file, which is a first line, a run of named arrays, and a checksum.
//
// An array is the line "NAME KIND LENGTH...", its numbers, and a line feed. Nothing in a file is
// trusted: each array must have the name and the shape that its reader expects, and values in
// range.

#pragma once

#include "lanes.h"

namespace libgap {

// In an expected shape, an axis of any length.
constexpr Index ANY = -1;

class Reader {
 public:
  static void check_opening(std::string_view file) {
    if (file.substr(0, OPENING.size()) != OPENING.substr(0, file.size()))
      fail(GAP_BAD_FILE, "it is no exported model. Write one with `ase-gap export`.");
  }

  explicit Reader(std::string_view file) : rest(file) {
    check_opening(file);
    require(rest.size() > OPENING.size() + 4, "it is cut short");
    const std::string_view body = rest.substr(0, rest.size() - 4);
    rest = body.substr(OPENING.size());
    const std::string_view version = until('\n');
    require(version.find_first_not_of("0123456789") == version.npos,
            "it may have been sent as text");
    if (version != "1")
      fail(GAP_BAD_FILE, "its format is newer than this libgap. Build that of the later release.");
    require(crc32(body) == little_endian(&file[body.size()], 4), "its checksum is wrong");
  }

  void require(bool holds, const char *fault = "its values do not fit the rest") const {
    if (holds) return;
    const std::string where = last_name.empty() ? "" : " at the array '" + last_name + "'";
    fail(GAP_BAD_FILE, "it is truncated or damaged" + where + ": " + fault +
                           ". Copy it again, or export it again.");
  }

  bool is_done() const { return rest.empty(); }
  bool comes(std::string_view name) const { return rest.substr(0, rest.find(' ')) == name; }

  Array<double> doubles(const char *name, const Shape &expected, double lowest = -HUGE_VALUE,
                        double highest = HUGE_VALUE) {
    Array<double> array;
    const char *bytes = next(name, "f8", 8, expected, array.shape, array.values);
    for (double &value : array.values) {
      const uint64_t bits = little_endian(std::exchange(bytes, bytes + 8), 8);
      std::memcpy(&value, &bits, 8);
      require(value >= lowest && value <= highest, "a number is out of range");
    }
    return array;
  }

  // Whole numbers from `lowest` up to `highest`, which is included.
  Array<int> integers(const char *name, const Shape &expected, Index lowest, Index highest) {
    Array<int> array;
    const char *bytes = next(name, "i4", 4, expected, array.shape, array.values);
    for (int &value : array.values) {
      value = int32_t(little_endian(std::exchange(bytes, bytes + 4), 4));
      require(value >= lowest && value <= highest, "an index is out of range");
    }
    return array;
  }

  double number(const char *name, double lowest = -HUGE_VALUE, double highest = HUGE_VALUE) {
    return doubles(name, {}, lowest, highest)[0];
  }

  Index integer(const char *name, Index lowest, Index highest) {
    return integers(name, {}, lowest, highest)[0];
  }

  Matrix matrix(const char *name, Index rows, Index columns) {
    return Matrix(doubles(name, {rows, columns}));
  }

  std::string text(const char *name) {
    Array<char> array;
    const char *bytes = next(name, "utf8", 1, {ANY}, array.shape, array.values);
    return {bytes, array.values.size()};
  }

  // The checksum of zlib and of gzip.
  static uint32_t crc32(std::string_view bytes) {
    uint32_t table[256], crc = ~0u;
    for (uint32_t n = 0; n < 256; n++) {
      table[n] = n;
      for (int bit = 0; bit < 8; bit++) table[n] = table[n] >> 1 ^ (table[n] & 1) * 0xedb88320u;
    }
    for (const char byte : bytes) crc = table[uint8_t(crc ^ byte)] ^ crc >> 8;
    return ~crc;
  }

 private:
  static constexpr std::string_view OPENING = "ase_gap exported model, format ";
  static constexpr double HUGE_VALUE = 1e30;  // which single precision can still hold
  std::string_view rest;
  std::string last_name;

  // Read the line of an array, make room for its values, and return where their bytes are.
  template <typename T>
  const char *next(const char *name, std::string_view kind, Index bytes_each, const Shape &expected,
                   Shape &shape, std::vector<T> &values) {
    last_name = name;
    require(until(' ') == name, "another stands in its place");
    require(until(expected.empty() ? '\n' : ' ') == kind, "it is of another kind");
    Index count = 1;
    for (const Index wanted : expected) {
      const std::string_view word = until(shape.size() + 1 < expected.size() ? ' ' : '\n');
      const char *end = word.data() + word.size();
      Index length = 0;
      require(std::from_chars(word.data(), end, length).ptr == end && length > 0,
              "it has no shape");
      require(wanted == ANY || length == wanted, "it has another shape");
      require(length <= Index(rest.size()) / count, "it is cut short");
      shape.push_back(length);
      count *= length;
    }
    const size_t size = count * bytes_each;
    require(size < rest.size() && rest[size] == '\n', "it has another length");
    values.resize(count);
    return std::exchange(rest, rest.substr(size + 1)).data();
  }

  std::string_view until(char mark) {
    const size_t end = rest.find(mark);
    require(end != rest.npos, "it is cut short");
    return std::exchange(rest, rest.substr(end + 1)).substr(0, end);
  }

  static uint64_t little_endian(const char *bytes, int count) {
    uint64_t value = 0;
    for (int n = 0; n < count; n++) value |= uint64_t(uint8_t(bytes[n])) << 8 * n;
    return value;
  }
};

}  // namespace libgap
