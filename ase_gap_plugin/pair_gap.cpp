// pair_style gap. It hands LAMMPS's arrays to libgap, and holds no physics.

#include "pair_gap.h"

#include <algorithm>
#include <chrono>
#include <climits>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <fstream>
#include <functional>
#include <map>
#include <numeric>
#include <thread>
#include <tuple>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "force.h"
#include "kspace.h"
#include "memory.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "update.h"

using namespace LAMMPS_NS;

// Where LAMMPS's xx, yy, zz, xy, xz, yz, yx, zx and zy are in a matrix.
static constexpr int MATRIX_PLACES[] = {0, 4, 8, 1, 2, 5, 3, 6, 7};
static constexpr int TAG = 7427;  // of our messages, since LAMMPS's own have 0
static constexpr double SHORTEST_CUTOFF =
    1;  // Å, since LAMMPS cannot sort atoms into bins of no size

PairGAP::PairGAP(LAMMPS *lammps) : Pair(lammps) {
  single_enable = restartinfo = 0;
  one_coeff = manybody_flag = no_virial_fdotr_compute = 1;
  centroidstressflag = CENTROID_AVAIL;
  nextra = 3;
  pvector = totals;
}

PairGAP::~PairGAP() {
  if (!allocated) return;
  memory->destroy(setflag);
  memory->destroy(cutsq);
}

// ---- The commands ----

void PairGAP::settings(int count, char **words) {
  if (const Words others = take_fence({words, words + count}); !others.empty())
    fail("this build takes only `fence yes` or `fence no`, not '" + others[0] +
         "'. The model goes in pair_coeff.");
}

PairGAP::Words PairGAP::take_fence(const Words &words) {
  Words others;
  is_fenced = true;
  for (size_t n = 0; n < words.size(); n++) {
    const std::string value = words[n] == "fence" && n + 1 < words.size() ? words[n + 1] : "";
    const bool is_on = value == "yes" || value == "on" || value == "true";
    if (is_on || value == "no" || value == "off" || value == "false")
      is_fenced = is_on, n++;
    else
      others.push_back(words[n]);
  }
  return others;
}

void PairGAP::coeff(int count, char **given) {
  if (std::strcmp(update->unit_style, "metal") != 0)
    fail(std::string("models are in eV and Angstrom, but the units are ") + update->unit_style +
         ". Use `units metal`.");
  Words words(given, given + count);
  if (count < 3 || words[0] != "*" || words[1] != "*")
    fail("write `pair_coeff * * FILE ELEMENT...`, with an element for each atom type.");
  const std::string found = utils::get_potential_file_path(words[2]);  // also in LAMMPS_POTENTIALS
  if (!found.empty()) words[2] = found;
  model.reset();
  partners.clear();
  planned_list = -1;
  has_warned_of_fence = false;
  leaning_atoms.clear();
  load(words);
  mark_types(given + count - atom->ntypes);
  check_counted_once();
}

void PairGAP::load(const Words &words) {
  const std::string &path = words[2], bytes = shared_file(path, INT_MAX);
  if (bytes.empty()) fail("cannot read " + path + ", or it is empty. Check the path.");
  gap_model *loaded;
  const bool has_failed = gap_load_bytes(bytes.data(), bytes.size(), &loaded) != GAP_OK;
  model.reset(loaded);
  if (const std::string fault = first_among_ranks(has_failed ? gap_message() : ""); !fault.empty())
    fail(path + ": " + fault);
  if (int(words.size()) - 3 != atom->ntypes)
    fail("the box has " + std::to_string(atom->ntypes) + " atom types, but pair_coeff names " +
         std::to_string(words.size() - 3) + ". Give an element or NULL for each type.");
  element_of_type.assign(1, -1);
  for (int type = 1; type <= atom->ntypes; type++)
    element_of_type.push_back(element_named(words[2 + type], type));
  if (*std::max_element(element_of_type.begin(), element_of_type.end()) < 0)
    fail("every atom type is NULL. Give at least one an element.");

  needs = {std::max(gap_cutoff(loaded), SHORTEST_CUTOFF), true, gap_has_grades(loaded) != 0, false,
           false};
  comm_forward = gap_exchange_width(loaded) ? 2 : 0;  // for the homes of ghosts
  centroidstressflag = CENTROID_AVAIL;
  // A hybrid style has copied its members' flags before the model was known.
  if (charge_width() > 0) ewaldflag = pppmflag = force->pair->ewaldflag = force->pair->pppmflag = 1;
  const char *precision = gap_is_single_precision() ? "single" : "double";
  if (comm->me == 0)
    utils::logmesg(lmp, "pair_style gap, in {} precision: {}\n", precision,
                   gap_description(loaded));
}

int PairGAP::element_named(const std::string &name, int type) const {
  if (name == "NULL") return -1;
  std::string known;
  for (int element = 0; element < gap_element_count(model.get()); element++) {
    const std::string symbol = gap_symbol(model.get(), element);
    if (name == symbol || name == std::to_string(gap_atomic_number(model.get(), element)))
      return element;
    known += " " + symbol;
  }
  fail("atom type " + std::to_string(type) + " is " + name + ", but the model knows only" + known +
       ". Correct the elements, or make that type NULL under a hybrid style.");
}

void PairGAP::mark_types(char **names) {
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

// ---- Before a run ----

void PairGAP::init_style() {
  if (!force->newton_pair) fail("it needs `newton on`, the default. Remove `newton off`.");
  if (!atom->tag_enable) fail("it needs atom IDs. Remove `atom_modify id no`.");
  check_counted_once();
  if (charge_width() >= 0) set_charges(), check_kspace();
  force->pair->comm_forward =
      std::max(force->pair->comm_forward, comm_forward);  // as for the flags
  if (needs.reads_list)
    neighbor->add_request(this, NeighConst::REQ_FULL);
  else if (neighbor->exclude_setting())
    warn("this model reads no neighbour list, so `neigh_modify exclude` does not act on it.");
}

void PairGAP::check_counted_once() {
  const bool has_coulomb_style = force->pair_match("coul", 0, 1);
  if (needs.sums_charges && (force->kspace || has_coulomb_style))
    fail(
        "the model has charges of its own, so their Coulomb energy would be counted twice. "
        "Remove kspace_style and any coul pair style.");
  if (charge_width() > 0 && has_coulomb_style)
    fail(
        "kspace_style gives all of the Coulomb energy of this model's Gaussian charges, so a part "
        "would be counted twice. Remove the coul pair style.");
  if (needs.sums_dispersion && force->pair_match("dispersion/d3", 0, 1))
    fail("the model includes D3, so it would be counted twice. Remove dispersion/d3.");
}

// Under a hybrid, the bonds may all be among the atoms of another style.
void PairGAP::check_bonded_atoms() {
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
bool PairGAP::hides_bonded_atoms() const {
  bool any = atom->nbonds > 0;
  if (atom->molecular == Atom::MOLECULAR)
    for (int i = 0; i < atom->nlocal; i++) any = any || atom->nspecial[i][0] > 0;
  for (int bonds = 1; bonds <= 3; bonds++)
    if (any && !force->special_lj[bonds] && !force->special_coul[bonds]) return true;
  return false;
}

// ---- Fixed charges ----
//
// Two Gaussian charges of width σ have the energy q q' erf(r / 2σ) / r. That is just what a
// kspace_style sums if its g_ewald is 1 / 2σ, so then no part is left for a pair style.

void PairGAP::set_charges() {
  if (!atom->q_flag)
    fail("this model has charges, which LAMMPS's atoms must carry. Use `atom_style charge`.");
  for (int i = 0; i < atom->nlocal; i++)
    if (const int element = element_of_type[atom->type[i]]; element >= 0)
      atom->q[i] = gap_charge(model.get(), element);
  if (!force->kspace || charge_width() == 0) return;
  char keyword[] = "gewald", value[32], *words[] = {keyword, value};
  std::snprintf(value, sizeof value, "%.17g", 0.5 / charge_width());
  force->kspace->modify_params(2, words);
}

void PairGAP::check_kspace() const {
  if (charge_width() > 0 && !force->kspace)
    fail(
        "this model has charges. Add `kspace_style pppm 1e-6`, or in a box that is not periodic "
        "give pair_coeff the model's HDF5 file.");
  if (charge_width() == 0 && !force->pair_match("coul", 0, 1))
    fail(
        "this model has point charges. Use `pair_style hybrid/overlay gap coul/long 10` with a "
        "kspace_style.");
}

// A run may add atoms, change their types, or tune g_ewald.
void PairGAP::check_charges() const {
  if (charge_width() > 0 && !(force->kspace->compute_flag &&
                              std::abs(2 * charge_width() * force->kspace->g_ewald - 1) < 1e-12))
    fail(
        "the model's charges need kspace_style to run with the g_ewald that they set. Leave that "
        "as it is.");
  for (int i = 0; i < atom->nlocal; i++) {
    const int element = element_of_type[atom->type[i]];
    const double wanted = gap_charge(model.get(), element);
    if (element >= 0 && (atom->mask[i] & 1) && std::abs(atom->q[i] - wanted) > 1e-6)
      fail_alone(fmt::format("atom {} has the charge {}, but the model needs {}. Give it that.",
                             atom->tag[i], atom->q[i], wanted));
  }
}

// ---- A step ----

void PairGAP::compute(int eflag, int vflag) {
  ev_init(eflag, vflag);
  if (needs.reads_list && neighbor->ago == 0) check_bonded_atoms();  // bonds may be made in a run
  fence_energies.assign(atom->nmax, 0.0);
  grades.assign(atom->nmax, 0.0);
  charges.assign(needs.sums_charges ? atom->nmax : 0, 0.0);
  totals[0] = totals[1] = 0.0;
  evaluate();
  if (eflag_global) total_grade();
}

void PairGAP::evaluate() {
  if (charge_width() >= 0) check_charges();
  const gap_domain atoms = own_domain();
  const auto room = [&](std::vector<double> &values, bool is_wanted, size_t columns) {
    if (is_wanted) values.resize(columns * atoms.n_all);
    return is_wanted ? values.data() : nullptr;
  };
  gap_results results{};
  results.forces = room(forces, true, 3);
  results.energies = room(energies, eflag_atom, 1);
  results.virials = room(virials, vflag_atom, 9);
  results.centroid_virials = room(centroid_virials, cvflag_atom, 9);
  results.fence_energies = fence_energies.data();
  results.grades = wants_grades() ? grades.data() : nullptr;
  const int options = GAP_WITHOUT_COULOMB | (is_fenced ? 0 : GAP_NO_FENCE);
  if (gap_compute_domain(model.get(), &atoms, options, &results) != GAP_OK)
    fail_alone(gap_message());
  add_to_sums(results);
  watch_fence();
}

gap_domain PairGAP::own_domain() {
  const int n_own = atom->nlocal, n_all = n_own + atom->nghost;
  // Monte Carlo tries a deletion by taking the atom out of every group, even "all".
  const auto number_of = [&](int i) {
    return atom->mask[i] & 1 ? gap_atomic_number(model.get(), element_of_type[atom->type[i]])
                             : GAP_ABSENT;
  };
  numbers.assign(n_all, GAP_ABSENT);  // which stays for those that a hybrid style has not listed
  for (int n = 0; n < list->inum; n++) numbers[list->ilist[n]] = number_of(list->ilist[n]);
  for (int i = n_own; i < n_all; i++) numbers[i] = number_of(i);

  if (comm_forward && (neighbor->ago == 0 || neighbor->ncalls != planned_list)) plan_exchange();
  return {n_own,
          n_own ? n_all : 0,
          numbers.data(),
          first_row(atom->x),
          list->numneigh,
          list->firstneigh,
          comm_forward ? originals.data() : nullptr,
          partners.empty() ? nullptr : exchange,
          this};
}

void PairGAP::add_to_sums(const gap_results &results) {
  if (eflag_global) eng_vdwl += results.energy;
  for (int n = 0; vflag_global && n < 6; n++) virial[n] += results.virial[MATRIX_PLACES[n]];
  if (!atom->nlocal) return;
  const size_t n_rows = comm_forward ? atom_of_row.size() : atom->nlocal + atom->nghost;
  for (size_t row = 0; row < n_rows; row++) {
    const size_t i = comm_forward ? atom_of_row[row] : row;
    for (int axis = 0; axis < 3; axis++) atom->f[i][axis] += forces[3 * row + axis];
    if (eflag_atom) eatom[i] += energies[row];
    for (int n = 0; vflag_atom && n < 6; n++) vatom[i][n] += virials[9 * row + MATRIX_PLACES[n]];
    for (int n = 0; cvflag_atom && n < 9; n++)
      cvatom[i][n] += centroid_virials[9 * row + MATRIX_PLACES[n]];
  }
}

// The ranks compare notes only on steps that sum the energy anyway, so that others need no
// reduction.
void PairGAP::watch_fence() {
  const bool is_first = leaning_atoms.empty();
  for (int i = 0; i < atom->nlocal; i++) {
    totals[0] += fence_energies[i];
    if (std::abs(fence_energies[i]) > LEANING && ++totals[1] <= 3 && is_first)
      leaning_atoms += std::string(totals[1] > 1 ? ", " : "") + "ID " +
                       std::to_string(atom->tag[i]) + " (" +
                       gap_symbol(model.get(), element_of_type[atom->type[i]]) + ")";
  }
  if (!eflag_global || has_warned_of_fence) return;
  const std::string named = first_among_ranks(leaning_atoms);
  if ((has_warned_of_fence = !named.empty()))
    warn("this run leans on the model's fence, first at " + named +
         ". The training data hold nothing "
         "like those surroundings, so the energy there is a bias and no prediction. Label some "
         "structures like this one, and refit. This is said only once.");
}

// `compute pair` adds up the ranks' values, so only the first rank states the maximum.
void PairGAP::total_grade() {
  double highest = 0.0;
  for (int i = 0; i < atom->nlocal; i++) highest = std::max(highest, grades[i]);
  MPI_Allreduce(MPI_IN_PLACE, &highest, 1, MPI_DOUBLE, MPI_MAX, world);
  totals[2] = !needs.has_grades ? NAN : comm->me == 0 ? highest : 0.0;
}

// ---- What other styles ask for ----

void *PairGAP::extract(const char *name, int &dimension) {
  dimension = 0;
  // `fix pair ... grade 1` needs a flag to raise. Grades cost so little that it is not heeded.
  if (std::strcmp(name, "grade_flag") == 0) return &grade_flag;
  if (std::strcmp(name, "cut_coul") != 0 || charge_width() < 0) return nullptr;
  // A kspace_style asks this just before it reads the charges and g_ewald, and before init_style.
  // It only estimates from it the error of a pair style's part, of which there is none.
  set_charges();
  coulomb_cutoff = 20 * charge_width();
  return charge_width() > 0 ? &coulomb_cutoff : nullptr;
}

void *PairGAP::extract_peratom(const char *name, int &columns) {
  columns = 0;
  if (std::strcmp(name, "fence") == 0) return fence_energies.data();
  if (std::strcmp(name, "charge") == 0) {
    if (charge_width() >= 0) return atom->q;
    if (allocated && !needs.sums_charges) fail("this model has no charges. Fit it with --charges.");
    return charges.data();
  }
  if (std::strcmp(name, "grade") != 0) return nullptr;
  if (allocated && !needs.has_grades)
    fail("this model gives no extrapolation grade. Fit it again with a fence (--fence).");
  is_grade_read = true;
  return grades.data();
}

// ---- Between the ranks ----

static void wait_for(std::vector<MPI_Request> &requests) {
  std::vector<MPI_Status> statuses(requests.size());
  if (!requests.empty()) MPI_Waitall(requests.size(), requests.data(), statuses.data());
}

// Give a row to each atom of another rank that the lists name, and tell that rank.
void PairGAP::plan_exchange() {
  const int n_own = atom->nlocal, n_all = n_own + atom->nghost, n_ranks = comm->nprocs;
  planned_list = neighbor->ncalls;
  homes.resize(n_all);
  for (int i = 0; i < n_own; i++) homes[i] = {comm->me, i};
  comm->forward_comm(this);

  std::vector<char> is_listed(n_all);
  for (int n = 0; n < list->inum; n++)
    for (int i = list->ilist[n], k = 0; k < list->numneigh[i]; k++)
      is_listed[list->firstneigh[i][k] & NEIGHMASK] = 1;
  originals.assign(n_all, 0);
  std::map<Home, std::vector<int>> copies;
  for (int i = 0; i < n_all; i++)
    if (homes[i].first == comm->me)
      originals[i] = homes[i].second;
    else if (is_listed[i])
      copies[homes[i]].push_back(i);

  atom_of_row.resize(n_own);
  std::iota(atom_of_row.begin(), atom_of_row.end(), 0);
  std::vector<int> wanted, n_wanted(n_ranks), n_asked(n_ranks);
  for (const auto &[home, ghosts] : copies) {
    for (const int ghost : ghosts) originals[ghost] = atom_of_row.size();
    atom_of_row.push_back(ghosts[0]);
    wanted.push_back(home.second);
    n_wanted[home.first]++;
  }
  MPI_Alltoall(n_wanted.data(), 1, MPI_INT, n_asked.data(), 1, MPI_INT, world);
  partners.clear();
  for (int rank = 0, row = n_own; rank < n_ranks; row += n_wanted[rank++])
    if (n_wanted[rank] || n_asked[rank])
      partners.push_back({rank, row, n_wanted[rank], std::vector<int>(n_asked[rank]), {}});
  std::vector<MPI_Request> requests(2 * partners.size());
  MPI_Request *request = requests.data();
  for (Partner &other : partners) {
    MPI_Irecv(other.atoms.data(), other.atoms.size(), MPI_INT, other.rank, TAG, world, request++);
    MPI_Isend(wanted.data() + other.first_row - n_own, other.n_rows, MPI_INT, other.rank, TAG,
              world, request++);
  }
  wait_for(requests);
}

int PairGAP::exchange(void *style, double *values, int columns, int to_ghosts) {
  PairGAP &self = *static_cast<PairGAP *>(style);
  const size_t width = columns;
  std::vector<MPI_Request> requests(2 * self.partners.size());
  MPI_Request *request = requests.data();
  for (Partner &other : self.partners) {
    other.buffer.resize(other.atoms.size() * width);
    for (size_t n = 0; to_ghosts && n < other.atoms.size(); n++)
      std::copy_n(values + other.atoms[n] * width, width, &other.buffer[n * width]);
    std::pair<double *, int> out{other.buffer.data(), other.buffer.size()};
    std::pair<double *, int> in{values + other.first_row * width, other.n_rows * width};
    if (!to_ghosts) std::swap(in, out);
    MPI_Irecv(in.first, in.second, MPI_DOUBLE, other.rank, TAG, self.world, request++);
    MPI_Isend(out.first, out.second, MPI_DOUBLE, other.rank, TAG, self.world, request++);
  }
  wait_for(requests);
  for (const Partner &other : self.partners)
    for (size_t n = 0; !to_ghosts && n < other.atoms.size(); n++) {
      double *row = values + other.atoms[n] * width;
      std::transform(row, row + width, &other.buffer[n * width], row, std::plus<>());
    }
  return 0;
}

int PairGAP::pack_forward_comm(int count, int *atoms, double *buffer, int, int *) {
  for (int n = 0; n < count; n++) std::tie(buffer[2 * n], buffer[2 * n + 1]) = homes[atoms[n]];
  return 2 * count;
}

void PairGAP::unpack_forward_comm(int count, int first, double *buffer) {
  for (int n = 0; n < count; n++) homes[first + n] = Home(buffer[2 * n], buffer[2 * n + 1]);
}

// Return the text of the first rank that has any.
std::string PairGAP::first_among_ranks(std::string text) const {
  int first = text.empty() ? comm->nprocs : comm->me, length = text.size();
  MPI_Allreduce(MPI_IN_PLACE, &first, 1, MPI_INT, MPI_MIN, world);
  if (first == comm->nprocs) return text;
  MPI_Bcast(&length, 1, MPI_INT, first, world);
  text.resize(length);
  MPI_Bcast(text.data(), length, MPI_CHAR, first, world);
  return text;
}

std::string PairGAP::shared_file(const std::string &path, size_t most) const {
  std::string bytes;
  if (comm->me == 0) {
    std::ifstream file(path, std::ios::binary);
    for (char block[1 << 14]; file && bytes.size() < most; bytes.append(block, file.gcount()))
      file.read(block, std::min(sizeof block, most - bytes.size()));
  }
  return first_among_ranks(std::move(bytes));
}

void PairGAP::fail(const std::string &reason) const {
  error->all(FLERR, "pair_style gap: {}", reason);
}

// LAMMPS aborts MPI as soon as it has printed, and the launcher may drop what it has not yet read.
void PairGAP::fail_alone(const std::string &reason) const {
  if (comm->nprocs > 1) {
    std::fprintf(stderr, "pair_style gap, on rank %d: %s\n", comm->me, reason.c_str());
    std::fflush(stderr);
    std::this_thread::sleep_for(std::chrono::milliseconds(500));
  }
  error->one(FLERR, "pair_style gap: {}", reason);
}

void PairGAP::warn(const std::string &text) const {
  if (comm->me == 0) error->warning(FLERR, "pair_style gap: {}", text);
}

double *PairGAP::first_row(double **rows) const {
  return atom->nlocal + atom->nghost ? rows[0] : nullptr;
}
