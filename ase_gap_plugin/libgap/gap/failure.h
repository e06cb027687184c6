// How the library stops. Its C interface turns a Failure into a status and a message.

#pragma once

namespace libgap {

using Index = std::ptrdiff_t;

struct Failure {
  gap_status status;
  std::string message;
};

[[noreturn]] inline void fail(gap_status status, const std::string &message) {
  throw Failure{status, message};
}

}  // namespace libgap
