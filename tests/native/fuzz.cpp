// fuzz TRIALS SEED FILE: damage an exported file in many ways, and run whatever libgap still
// accepts.
//
// The checksum is mended after each change, or no trial would get past it. Built with the
// sanitizers, this ends at the first access out of bounds. It prints how many trials were refused,
// and accepted.

#include <random>

#include "gap.cpp"

namespace {

std::mt19937 generator;

size_t below(size_t count) { return generator() % count; }

// Where one array's line begins, where its numbers begin, and where it ends.
struct Extent {
  size_t line, numbers, end, bytes_each;
  std::vector<size_t> shape;
};

std::vector<Extent> extents_in(const std::string &body) {
  std::vector<Extent> found;
  for (size_t at = body.find('\n') + 1; at < body.size(); at = found.back().end) {
    const size_t kind = body.find(' ', at) + 1;
    Extent one{at,
               body.find('\n', at) + 1,
               0,
               body[kind] == 'f'   ? 8u
               : body[kind] == 'i' ? 4u
                                   : 1u,
               {}};
    size_t count = one.bytes_each;
    for (size_t n = kind; n < one.numbers; n++)
      if (body[n] == ' ') count *= one.shape.emplace_back(std::atol(&body[n]));
    one.end = one.numbers + count + 1;
    found.push_back(one);
  }
  return found;
}

// Give one axis another length, with as many numbers as that needs, so that the array is still
// sound.
void resize(std::string &body, Extent one) {
  size_t &length = one.shape[below(one.shape.size())], count = one.bytes_each;
  const size_t lengths[] = {1, length - 1, length + 1, length + 8, length / 2, 2 * length};
  length = lengths[below(6)];
  std::string array =
      body.substr(one.line, body.find(' ', body.find(' ', one.line) + 1) - one.line);
  for (const size_t axis : one.shape) array += " " + std::to_string(axis), count *= axis;
  const std::string numbers = body.substr(one.numbers, one.end - 1 - one.numbers);
  body.replace(one.line, one.end - one.line,
               array + "\n" + (numbers + numbers + std::string(count, 0)).substr(0, count) + "\n");
}

void damage(std::string &body, const std::vector<Extent> &extents) {
  const Extent &one = extents[below(extents.size())], &other = extents[below(extents.size())];
  char *number =
      &body[one.numbers + below(one.end - 1 - one.numbers) / one.bytes_each * one.bytes_each];
  const int integers[] = {-2, -1, 0, 1, 2, 3, 7, 8, 9, 16, 17, 64, 118, 1 << 30, -2147483647};
  const double reals[] = {0, -1, 1e-300, 1e-19, 1e-7, 999, 1e29, -1e29, 1e300, NAN, INFINITY};
  switch (below(10)) {
    case 0:
      body.resize(below(body.size()));
      break;
    case 1:
      body[one.line + below(one.numbers - one.line)] = "0129 \n-x"[below(8)];
      break;
    case 2:
      body.erase(one.line, one.end - one.line);
      break;
    case 3:
      body.replace(one.line, one.end - one.line, body.substr(other.line, other.end - other.line));
      break;
    case 4:
      *number ^= 1 << below(8);
      break;
    case 5:
    case 6:
      if (!one.shape.empty()) return resize(body, one);
      [[fallthrough]];
    default:
      const void *value =
          one.bytes_each == 8 ? static_cast<const void *>(&reals[below(11)]) : &integers[below(15)];
      std::memcpy(number, value, one.bytes_each);
  }
}

// An overlong cutoff may make this fail, but only with a status.
void run(const gap_model *model) {
  const double positions[] = {0, 0, 0, 1.9, 0.1, 0, 0.3, 1.7, 0.4, 2.1, 2.2, 1.1};
  int numbers[4];
  for (int n = 0; n < 4; n++) numbers[n] = gap_atomic_number(model, n % gap_element_count(model));
  double forces[12], virials[36], grades[4];
  gap_results results{};
  results.forces = forces;
  results.centroid_virials = virials;
  results.grades = gap_has_grades(model) ? grades : nullptr;
  if (gap_compute(model, 4, numbers, positions, nullptr, nullptr, GAP_WITHOUT_COULOMB, &results) !=
      GAP_OK)
    return;
  if (!std::isfinite(std::accumulate(forces, forces + 12, results.energy))) std::abort();
}

}  // namespace

int main(int, char **arguments) {
  generator.seed(std::atoi(arguments[2]));
  std::string body = contents_of(arguments[3]);
  body.resize(body.size() - 4);
  const std::vector<Extent> extents = extents_in(body);
  int counts[2] = {};
  for (int left = std::atoi(arguments[1]); left > 0; left--) {
    std::string file = body;
    damage(file, extents);
    const uint32_t checksum = Reader::crc32(file);
    for (int n = 0; n < 4; n++) file += char(checksum >> 8 * n);
    const std::vector<char> exact(file.begin(), file.end());  // with no spare room after it
    gap_model *model;
    const int status = gap_load_bytes(exact.data(), exact.size(), &model);
    if (status == GAP_OK) run(model);
    if (status != GAP_OK && (status != GAP_BAD_FILE || model || !*gap_message())) std::abort();
    counts[status == GAP_OK]++;
    gap_free(model);
  }
  std::printf("%d %d\n", counts[0], counts[1]);
}
