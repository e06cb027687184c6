// pair_style gap. It points Python to LAMMPS's arrays, and holds no physics.

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <string>
#include <vector>

#include "atom.h"
#include "comm.h"
#include "domain.h"
#include "error.h"
#include "force.h"
#include "library.h"
#include "memory.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "pair.h"
#include "update.h"

#include "python_object.h"

namespace ase_gap {

using namespace LAMMPS_NS;
using Words = std::vector<std::string>;

class PairGAP : public Pair {
 public:
  explicit PairGAP(LAMMPS *lammps) : Pair(lammps) {
    single_enable = restartinfo = 0;
    one_coeff = manybody_flag = no_virial_fdotr_compute = 1;
    centroidstressflag = CENTROID_NOTAVAIL;
    nextra = 3;
    pvector = totals;
    shared.rank = comm->me;
    shared.n_ranks = comm->nprocs;
    shared.sum_over_ranks = sum_over_ranks;
    shared.style = this;
  }

  ~PairGAP() override {
    if (!allocated) return;
    memory->destroy(setflag);
    memory->destroy(cutsq);
  }

  void settings(int count, char **words) override { ask("pair_style", {words, words + count}); }

  void coeff(int count, char **given) override {
    if (std::strcmp(update->unit_style, "metal") != 0)
      fail(std::string("models are in eV and Angstrom, but the units are ") + update->unit_style +
           ". Use `units metal`.");
    Words words(given, given + count);
    if (count > 2) {  // LAMMPS also looks in the folders of LAMMPS_POTENTIALS
      const std::string found = utils::get_potential_file_path(words[2]);
      if (!found.empty()) words[2] = found;
    }
    shared.n_types = atom->ntypes;
    ask("pair_coeff", words);
    mark_types(given + count - atom->ntypes);
    check_counted_once();
  }

  void init_style() override {
    if (!force->newton_pair) fail("it needs `newton on`, the default. Remove `newton off`.");
    if (!atom->tag_enable) fail("it needs atom IDs. Remove `atom_modify id no`.");
    check_counted_once();
    if (shared.reads_list)
      neighbor->add_request(this, NeighConst::REQ_FULL);
    else if (neighbor->exclude_setting())
      warn("this model reads no neighbour list, so `neigh_modify exclude` does not act on it.");
  }

  double init_one(int, int) override { return shared.cutoff; }

  void compute(int eflag, int vflag) override {
    ev_init(eflag, vflag);
    if (shared.reads_list && neighbor->ago == 0) check_bonded_atoms();  // bonds may be made in a run
    share_atoms();
    share_box();
    if (shared.reads_list) share_list();
    share_sums();
    if (ask("compute")) shared.has_warned = 1;
    if (eflag_global) total_grade();
  }

  void *extract_peratom(const char *name, int &columns) override {
    columns = 0;
    if (std::strcmp(name, "fence") == 0) return fence_energies.data();
    if (std::strcmp(name, "charge") == 0) {
      if (allocated && !shared.has_charges) fail("this model has no charges. Fit it with --charges.");
      return charges.data();
    }
    if (std::strcmp(name, "grade") != 0) return nullptr;
    if (allocated && !shared.has_grades)
      fail("this model gives no extrapolation grade. Fit it again with a fence (--fence).");
    is_grade_read = true;
    return grades.data();
  }

  // `fix pair ... grade 1` needs a flag to raise. Grades cost so little that it is not heeded.
  void *extract(const char *name, int &dimension) override {
    dimension = 0;
    return std::strcmp(name, "grade_flag") == 0 ? &grade_flag : nullptr;
  }

 private:
  Shared shared{};
  std::unique_ptr<PythonObject> python;
  std::vector<double> fence_energies, grades, charges;
  double totals[3] = {};  // the fence's energy, the atoms that lean on it, and the highest grade
  int grade_flag = 0;
  bool has_warned_of_bonds = false, is_grade_read = false;

  [[noreturn]] void fail(const std::string &reason) {
    error->all(FLERR, "pair_style gap: {}", reason);
  }

  void warn(const std::string &text) {
    if (comm->me == 0) error->warning(FLERR, "pair_style gap: {}", text);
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
    const int nobody = comm->nprocs;
    int first[] = {fault.empty() ? nobody : comm->me, warning.empty() ? nobody : comm->me};
    MPI_Allreduce(MPI_IN_PLACE, first, 2, MPI_INT, MPI_MIN, world);
    if (first[0] != nobody) fail(text_from(first[0], fault));
    if (first[1] == nobody) return false;
    warn(text_from(first[1], warning));
    return true;
  }

  std::string text_from(int rank, std::string text) {
    int length = text.size();
    MPI_Bcast(&length, 1, MPI_INT, rank, world);
    text.resize(length);
    MPI_Bcast(text.data(), length, MPI_CHAR, rank, world);
    return text;
  }

  static void sum_over_ranks(void *style, double *values, int64_t count) {
    const MPI_Comm ranks = static_cast<PairGAP *>(style)->world;
    MPI_Allreduce(MPI_IN_PLACE, values, count, MPI_DOUBLE, MPI_SUM, ranks);
  }

  void mark_types(char **names) {
    const int count = atom->ntypes;
    if (!allocated) {
      memory->create(setflag, count + 1, count + 1, "pair:setflag");
      memory->create(cutsq, count + 1, count + 1, "pair:cutsq");
      allocated = 1;
    }
    const auto is_ours = [&](int type) { return std::strcmp(names[type - 1], "NULL") != 0; };
    for (int i = 1; i <= count; i++) {
      if (!is_ours(i) && force->pair == this)
        fail("a type that is NULL would have no potential. Name its element, or use a hybrid.");
      for (int j = i; j <= count; j++) setflag[i][j] = is_ours(i) && is_ours(j);
    }
  }

  void check_counted_once() {
    if (shared.has_charges && (force->kspace || force->pair_match("coul", 0, 1)))
      fail("the model has charges of its own, so their Coulomb energy would be counted twice. "
           "Remove kspace_style and any coul pair style.");
    if (shared.has_dispersion && force->pair_match("dispersion/d3", 0, 1))
      fail("the model includes D3, so it would be counted twice. Remove dispersion/d3.");
  }

  // Under a hybrid, the bonds may all be among the atoms of another style.
  void check_bonded_atoms() {
    if (atom->molecular == Atom::ATOMIC || has_warned_of_bonds) return;
    int hidden = hides_bonded_atoms();
    MPI_Allreduce(MPI_IN_PLACE, &hidden, 1, MPI_INT, MPI_MAX, world);
    if (!hidden) return;
    const char *advice = "the model must see bonded neighbours too. Add `special_bonds lj 1 1 1`.";
    if (force->pair == this) fail(advice);
    warn(advice);
    has_warned_of_bonds = true;
  }

  // Atoms may still count as bonded after `delete_bonds remove`.
  bool hides_bonded_atoms() const {
    bool any = atom->nbonds > 0;
    if (atom->molecular == Atom::MOLECULAR)
      for (int i = 0; i < atom->nlocal; i++) any = any || atom->nspecial[i][0] > 0;
    for (int bonds = 1; bonds <= 3; bonds++)
      if (any && !force->special_lj[bonds] && !force->special_coul[bonds]) return true;
    return false;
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
    fence_energies.assign(atom->nmax, 0.0);
    grades.assign(atom->nmax, 0.0);
    charges.assign(shared.has_charges ? atom->nmax : 0, 0.0);
    shared.charges = shared.has_charges ? charges.data() : nullptr;
    totals[0] = totals[1] = 0.0;
    shared.forces = first_row(atom->f);
    shared.energy = eflag_global ? &eng_vdwl : nullptr;
    shared.virial = vflag_global ? virial : nullptr;
    shared.energies = eflag_atom ? eatom : nullptr;
    shared.virials = vflag_atom ? first_row(vatom) : nullptr;
    shared.fence_energies = fence_energies.data();
    shared.fence_totals = totals;
    shared.grades = shared.has_grades && (is_grade_read || eflag_global) ? grades.data() : nullptr;
  }

  // `compute pair` adds up the ranks' values, so only the first rank states the maximum.
  void total_grade() {
    double highest = 0.0;
    for (int i = 0; i < atom->nlocal; i++) highest = std::max(highest, grades[i]);
    MPI_Allreduce(MPI_IN_PLACE, &highest, 1, MPI_DOUBLE, MPI_MAX, world);
    totals[2] = !shared.has_grades ? NAN : comm->me == 0 ? highest : 0.0;
  }

  // LAMMPS lays out the rows of an array one after another. A rank with no atoms may have none.
  double *first_row(double **rows) const { return shared.n_all ? rows[0] : nullptr; }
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
    fprintf(stderr, "ase_gap: this plugin is for the LAMMPS of %s, and is not loaded. Build one "
                    "with `ase-gap plugin --lmp PROGRAM`.\n", LAMMPS_RELEASE);
    return;
  }
  const auto create = [](LAMMPS *lmp) -> Pair * { return new PairGAP(lmp); };
  for (const char *name : {"gap", "quip"}) {
    if (lammps_has_style(lammps, "pair", name)) continue;
    Plugin plugin{LAMMPS_RELEASE, "pair", name, "Gaussian Approximation Potentials", "ase_gap",
                  create, handle};
    reinterpret_cast<void (*)(Plugin *, void *)>(register_function)(&plugin, lammps);
  }
}
