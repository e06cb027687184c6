// An ase_gap.lammps.pair_style.PairStyle, in the running Python or else in one that is started
// here.
//
// The few functions of Python's stable ABI are looked up by name. So the build needs no Python
// headers, and a LAMMPS run that never uses the pair style never loads Python.

#pragma once

#include <dlfcn.h>

#include <csignal>
#include <cstdlib>
#include <stdexcept>
#include <string>

#include "built_for.h"
#include "shared.h"

namespace ase_gap {

class PythonObject {
 public:
  explicit PythonObject(Shared &shared) {
    start_python();
    const Lock lock;
    void *module = checked(api<void *(const char *)>("PyImport_ImportModule")(MODULE));
    object = checked(call_method()(module, "PairStyle", "K", address_of(shared)));
    release(module);
  }

  PythonObject(const PythonObject &) = delete;
  PythonObject &operator=(const PythonObject &) = delete;

  ~PythonObject() {
    if (!is_running()) return;
    const Lock lock;
    release(object);
  }

  void answer(const char *request) {
    const Lock lock;
    release(checked(call_method()(object, "answer", "s", request)));
  }

 private:
  static constexpr const char *MODULE = "ase_gap.lammps.pair_style";
  void *object;

  // Holds the global interpreter lock.
  struct Lock {
    const int state = api<int()>("PyGILState_Ensure")();
    ~Lock() { api<void(int)>("PyGILState_Release")(state); }
  };

  template <typename Function>
  static Function *api(const char *name) {
    return reinterpret_cast<Function *>(dlsym(RTLD_DEFAULT, name));
  }

  using CallMethod = void *(void *, const char *, const char *, ...);
  static CallMethod *call_method() { return api<CallMethod>("PyObject_CallMethod"); }
  static void release(void *reference) { api<void(void *)>("Py_DecRef")(reference); }
  static bool is_running() { return api<int()>("Py_IsInitialized")(); }

  static unsigned long long address_of(Shared &shared) {
    return reinterpret_cast<uintptr_t>(&shared);
  }

  static void *checked(void *result) {
    if (result) return result;
    api<void()>("PyErr_Print")();
    throw std::runtime_error(
        "Python cannot run ase_gap, for the reason printed above. Mend the installation, or build "
        "the plugin again from a sound one, with `ase-gap plugin`.");
  }

  static void start_python() {
    if (!api<int()>("Py_IsInitialized")) load_python();
    if (is_running()) return;
    const std::string version = api<const char *()>("Py_GetVersion")();
    if (version.rfind(std::string(PYTHON_VERSION) + ".", 0) != 0)
      throw std::runtime_error("this LAMMPS holds Python " + version.substr(0, version.find(' ')) +
                               ". Install ase_gap in that version, and build the plugin there.");
    // From the program's path, Python finds its virtual environment.
    auto *decode = api<wchar_t *(const char *, size_t *)>("Py_DecodeLocale");
    api<void(wchar_t *)>("Py_SetProgramName")(decode(PYTHON, nullptr));
    // ase_gap holds BLAS to one thread. Otherwise each rank would start an idle one for each core.
    setenv("OPENBLAS_NUM_THREADS", "1", 0);
    api<void(int)>("Py_InitializeEx")(0);
    // Python takes over Ctrl-C when its module signal is first imported. Give that back to LAMMPS.
    const auto on_interrupt = std::signal(SIGINT, SIG_IGN);
    api<int(const char *)>("PyRun_SimpleString")("import signal");
    std::signal(SIGINT, on_interrupt);
    api<void *()>("PyEval_SaveThread")();
  }

  static void load_python() {
    // Global, since extension modules such as NumPy's expect Python's symbols to be there.
    if (*LIBPYTHON && dlopen(LIBPYTHON, RTLD_NOW | RTLD_GLOBAL)) return;
    throw std::runtime_error(
        std::string("cannot load Python's shared library: ") +
        (*LIBPYTHON ? dlerror() : "this Python has none") +
        ". Install libpython, or run `python -m ase_gap.lammps` in place of `lmp`.");
  }
};

}  // namespace ase_gap
