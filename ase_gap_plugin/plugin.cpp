// The plugin: pair_style gap, with a way through Python for the models that are not exported.

#include <algorithm>
#include <cstring>

#include "atom.h"
#include "comm.h"
#include "domain.h"
#include "force.h"
#include "library.h"
#include "neigh_list.h"

#include "pair_gap.h"
#include "python_object.h"

namespace ase_gap {

using namespace LAMMPS_NS;

// It points Python to LAMMPS's arrays. Python is started only when a keyword or a model needs it.
class PairGAPWithPython : public PairGAP {
 public:
  explicit PairGAPWithPython(LAMMPS *lammps) : PairGAP(lammps) {
    shared.rank = comm->me;
    shared.n_ranks = comm->nprocs;
    shared.sum_over_ranks = sum_over_ranks;
    shared.style = this;
  }

  void settings(int count, char **words) override {
    style_words.assign(words, words + count);
    const bool has_other_keywords = !take_fence(style_words).empty();
    if (model) check_suits_exported_model();
    if (has_other_keywords || python) ask("pair_style", style_words);
  }

 private:
  Shared shared{};
  std::unique_ptr<PythonObject> python;
  Words style_words;

  void load(const Words &words) override {
    if (is_exported(words[2])) {
      check_suits_exported_model();
      python.reset();
      return PairGAP::load(words);
    }
    centroidstressflag = force->pair->centroidstressflag = CENTROID_NOTAVAIL;
    if (!python) ask("pair_style", style_words);
    shared.n_types = atom->ntypes;
    ask("pair_coeff", words);
  }

  void evaluate() override {
    if (model) return PairGAP::evaluate();
    share_atoms();
    share_box();
    if (shared.reads_list) share_list();
    share_sums();
    if (ask("compute")) shared.has_warned = 1;
  }

  // Tell by content, since QUIP's files go by many names.
  bool is_exported(const std::string &path) const {
    const std::string mark = "ase_gap", start = shared_file(path, mark.size());
    return start.empty() ? utils::strmatch(path, "\\.gap$") : mark.rfind(start, 0) == 0;
  }

  void check_suits_exported_model() const {
    for (const std::string keyword : {"charge", "efield"})
      if (std::count(style_words.begin(), style_words.end(), keyword))
        fail("an exported model takes no `" + keyword +
             "`. Its charges are those of LAMMPS's atoms, "
             "on which `fix efield` acts.");
  }

  // Pass a request to Python, and return whether it warned. All ranks learn of an error on any, so
  // that none is left waiting.
  bool ask(const char *request, const Words &words = {}) {
    std::vector<const char *> pointers;
    for (const auto &word : words) pointers.push_back(word.c_str());
    shared.words = pointers.data();
    shared.n_words = pointers.size();
    std::string fault, warning;
    try {
      if (!python) python = std::make_unique<PythonObject>(shared);
      python->answer(request);
      if (shared.error) fault = shared.error;
      if (shared.warning) warning = shared.warning;
    } catch (const std::runtime_error &failure) {
      fault = failure.what();
    }
    if (!(fault = first_among_ranks(fault)).empty()) fail(fault);
    if (!(warning = first_among_ranks(warning)).empty()) warn(warning);
    if (!model)
      needs = {shared.cutoff, shared.reads_list != 0, shared.has_grades != 0,
               shared.has_charges != 0, shared.has_dispersion != 0};
    return !warning.empty();
  }

  static void sum_over_ranks(void *style, double *values, int64_t count) {
    const MPI_Comm ranks = static_cast<PairGAPWithPython *>(style)->world;
    MPI_Allreduce(MPI_IN_PLACE, values, count, MPI_DOUBLE, MPI_SUM, ranks);
  }

  void share_atoms() {
    shared.n_own = atom->nlocal;
    shared.n_all = atom->nlocal + atom->nghost;
    shared.bytes_per_id = sizeof(tagint);
    shared.ids = atom->tag;
    shared.has_molecules = atom->molecule_flag;
    shared.molecules = atom->molecule;
    shared.types = atom->type;
    shared.groups = atom->mask;
    shared.positions = first_row(atom->x);
    shared.threads = comm->nthreads;
  }

  void share_box() {
    const double cell[3][3] = {{domain->xprd, 0, 0},
                               {domain->xy, domain->yprd, 0},
                               {domain->xz, domain->yz, domain->zprd}};
    std::memcpy(shared.cell, cell, sizeof cell);
    for (int axis = 0; axis < 3; axis++) {
      shared.periodic[axis] = domain->periodicity[axis] && axis < domain->dimension;
      shared.split[axis] = (comm->style ? comm->nprocs : comm->procgrid[axis]) > 1;
    }
  }

  void share_list() {
    shared.n_centres = list->inum;
    shared.index_mask = NEIGHMASK;
    shared.centres = list->ilist;
    shared.counts = list->numneigh;
    shared.lists = list->firstneigh;
  }

  void share_sums() {
    shared.charges = shared.has_charges ? charges.data() : nullptr;
    shared.forces = first_row(atom->f);
    shared.energy = eflag_global ? &eng_vdwl : nullptr;
    shared.virial = vflag_global ? virial : nullptr;
    shared.energies = eflag_atom ? eatom : nullptr;
    shared.virials = vflag_atom ? first_row(vatom) : nullptr;
    shared.fence_energies = fence_energies.data();
    shared.fence_totals = totals;
    shared.grades = wants_grades() ? grades.data() : nullptr;
  }
};

// The record of lammpsplugin.h, which LAMMPS does not install with its other headers.
struct Plugin {
  const char *lammps_version, *kind, *name, *description, *author;
  Pair *(*create)(LAMMPS *);
  void *handle;
};

}  // namespace ase_gap

extern "C" void lammpsplugin_init(void *lammps, void *handle, void *register_function) {
  using namespace ase_gap;
  // Another version lays out its classes in another way, so only its C interface is safe to call.
  if (lammps_version(lammps) != utils::date2num(LAMMPS_RELEASE)) {
    fprintf(stderr,
            "ase_gap: this plugin is for the LAMMPS of %s, and is not loaded. Build one "
            "with `ase-gap plugin --lmp PROGRAM`.\n",
            LAMMPS_RELEASE);
    return;
  }
  const auto create = [](LAMMPS *lmp) -> Pair * { return new PairGAPWithPython(lmp); };
  for (const char *name : {"gap", "quip"}) {
    if (lammps_has_style(lammps, "pair", name)) continue;
    Plugin plugin{LAMMPS_RELEASE, "pair", name,  "Gaussian Approximation Potentials",
                  "ase_gap",      create, handle};
    reinterpret_cast<void (*)(Plugin *, void *)>(register_function)(&plugin, lammps);
  }
}
