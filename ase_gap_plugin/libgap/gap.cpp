// The C interface of libgap. This is the library's only file to compile; the folder gap/ has the
// rest.

#include "gap.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <functional>
#include <memory>
#include <numeric>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>
#include <vector>

// On x86 the kernels use AVX2 whatever the flags, since a host code's build seldom asks for it, and
// it doubles their speed. GAP_PORTABLE is for processors from before 2013. The standard library is
// compiled without AVX2 and would pass lanes in another way, so none may be handed to it by value.
#if defined(__x86_64__) && !defined(__AVX2__) && !defined(GAP_PORTABLE)
#define GAP_ADDS_AVX2
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
#endif
#pragma GCC diagnostic ignored "-Wpsabi"  // no lanes cross the interface

// Two builds in one process, such as one of each precision, must not take each other's classes.
// GCC exports some templates of hidden types even so, and those then differ by their names.
#ifdef GAP_SINGLE_PRECISION
#define libgap libgap_single
#endif
#pragma GCC visibility push(hidden)
#include "gap/model.h"
#include "gap/search.h"
#pragma GCC visibility pop

#if defined(GAP_ADDS_AVX2) && defined(__clang__)
#pragma clang attribute pop
#elif defined(GAP_ADDS_AVX2)
#pragma GCC pop_options
#endif

using namespace libgap;

#pragma GCC diagnostic ignored "-Wattributes"  // the interface names this type, but not its base
struct gap_model : Model {
  [[gnu::visibility("hidden")]] explicit gap_model(std::string_view file) : Model(file) {}
  [[gnu::visibility("hidden")]] ~gap_model() = default;
};

namespace {

thread_local char last_message[1024];

// Do some work, and turn whatever stops it into a status. The `subject` begins the message.
template <typename Task>
int reporting(const char *subject, Task task) {
  const auto report = [&](gap_status status, const char *text) {
    std::snprintf(last_message, sizeof last_message, "%s%s%s", subject, *subject ? ": " : "", text);
    return status;
  };
#ifdef GAP_ADDS_AVX2
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
    return report(GAP_BAD_MACHINE, "this processor lacks AVX2. Build libgap with -DGAP_PORTABLE.");
#endif
  try {
    task();
    return GAP_OK;
  } catch (const Failure &failure) {
    return report(failure.status, failure.message.c_str());
  } catch (const std::exception &) {  // which only the containers throw
    return report(GAP_BAD_MACHINE, "memory ran out. Use more ranks, or fewer atoms.");
  }
}

void require(bool holds, const char *remedy) {
  if (!holds) fail(GAP_BAD_ARGUMENT, remedy);
}

// An atom at NaN would pass for one that is out of reach.
void check_atoms(int count, const int *atomic_numbers, const double *positions) {
  require(count >= 0 && count < 1 << 29, "the number of atoms must be from 0 to 2^29.");
  require(count == 0 || (atomic_numbers && positions),
          "give the atomic numbers and the positions.");
  if (!std::all_of(positions, positions + 3 * Index(count),
                   [](double x) { return std::isfinite(x); }))
    fail(GAP_BAD_STRUCTURE, "some atoms are at NaN or infinity. Shorten the time step.");
}

std::string contents_of(const char *path) {
  const auto close = [](FILE *opened) { std::fclose(opened); };
  const std::unique_ptr<FILE, decltype(close)> file(std::fopen(path, "rb"), close);
  std::string bytes;
  char block[1 << 14];
  while (const size_t count = file ? std::fread(block, 1, sizeof block, file.get()) : 0) {
    bytes.append(block, count);
    Reader::check_opening(bytes);  // before all of some other large file is read
  }
  if (!file || std::ferror(file.get()))
    fail(GAP_BAD_FILE,
         "it cannot be read (" + std::generic_category().message(errno) + "). Check the path.");
  return bytes;
}

bool has_element(const gap_model *model, int element) {
  return element >= 0 && element < gap_element_count(model);
}

}  // namespace

const char *gap_message(void) { return last_message; }

int gap_is_single_precision(void) { return IS_SINGLE; }

int gap_load(const char *path, gap_model **model) {
  if (model) *model = nullptr;
  return reporting(path ? path : "", [&] {
    require(path && model, "give a path, and a place for the model.");
    *model = new gap_model(contents_of(path));
  });
}

int gap_load_bytes(const void *bytes, size_t size, gap_model **model) {
  if (model) *model = nullptr;
  return reporting("", [&] {
    require((bytes || !size) && model, "give the bytes, and a place for the model.");
    *model = new gap_model({static_cast<const char *>(bytes), size});
  });
}

void gap_free(gap_model *model) { delete model; }

const char *gap_description(const gap_model *model) { return model->description.c_str(); }

int gap_element_count(const gap_model *model) { return model->numbers.size(); }

const char *gap_symbol(const gap_model *model, int element) {
  return has_element(model, element) ? model->symbols[element].c_str() : nullptr;
}

int gap_atomic_number(const gap_model *model, int element) {
  return has_element(model, element) ? model->numbers[element] : GAP_ABSENT;
}

double gap_charge(const gap_model *model, int element) {
  return has_element(model, element) ? model->charges[element] : 0;
}

double gap_charge_width(const gap_model *model) { return model->charge_width; }

double gap_cutoff(const gap_model *model) { return model->cutoff; }

int gap_has_grades(const gap_model *model) { return model->has_grades; }

int gap_exchange_width(const gap_model *model) { return model->exchange_width; }

int gap_compute(const gap_model *model, int n_atoms, const int *atomic_numbers,
                const double *positions, const double *cell, const int *periodic, int options,
                gap_results *results) {
  return reporting("", [&] {
    require(model && results, "give a model, and a place for the results.");
    require(!cell == !periodic,
            "give both the cell and which of its vectors are periodic, or neither.");
    check_atoms(n_atoms, atomic_numbers, positions);
    const Search search(n_atoms, atomic_numbers, positions, cell, periodic, model->cutoff);
    model->compute(search.domain(), options, *results, n_atoms);
  });
}

int gap_compute_domain(const gap_model *model, const gap_domain *domain, int options,
                       gap_results *results) {
  return reporting("", [&] {
    require(model && domain && results, "give a model, a domain, and a place for the results.");
    check_atoms(domain->n_all, domain->atomic_numbers, domain->positions);
    require(domain->n_own >= 0 && domain->n_own <= domain->n_all, "n_own must be from 0 to n_all.");
    require(!domain->n_own || (domain->neighbour_counts && domain->neighbours),
            "give the neighbour lists.");
    for (int atom = 0; domain->originals && atom < domain->n_all; atom++) {
      const int original = domain->originals[atom];
      require(atom < domain->n_own ? original == atom : original >= 0 && original < domain->n_all,
              "the original of a ghost must be below n_all, and that of an own atom itself.");
    }
    model->compute(*domain, options, *results, domain->n_all);
  });
}
