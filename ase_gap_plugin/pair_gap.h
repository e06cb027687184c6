// pair_style gap, which runs an exported model through libgap.

#ifdef PAIR_CLASS
// clang-format off
PairStyle(gap,PairGAP);
// clang-format on
#else

#ifndef LMP_PAIR_GAP_H
#define LMP_PAIR_GAP_H

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "gap.h"
#include "pair.h"

namespace LAMMPS_NS {

class PairGAP : public Pair {
 public:
  explicit PairGAP(LAMMPS *);
  ~PairGAP() override;

  void settings(int count, char **words) override;
  void coeff(int count, char **words) override;
  void init_style() override;
  double init_one(int, int) override { return needs.cutoff; }
  void compute(int eflag, int vflag) override;
  void *extract(const char *name, int &dimension) override;
  void *extract_peratom(const char *name, int &columns) override;

  int pack_forward_comm(int count, int *atoms, double *buffer, int, int *) override;
  void unpack_forward_comm(int count, int first, double *buffer) override;

 protected:
  using Words = std::vector<std::string>;

  // What the model asks of LAMMPS, and what it sums by itself. The plugin runs other kinds of model
  // through Python, which it does by overriding `load` and `evaluate`.
  struct {
    double cutoff;
    bool reads_list, has_grades, sums_charges, sums_dispersion;
  } needs{};

  std::unique_ptr<gap_model, void (*)(gap_model *)> model{nullptr, gap_free};
  std::vector<double> fence_energies, grades, charges;  // for `fix pair`
  double totals[3] = {};  // the fence's energy, the atoms that lean on it, and the highest grade

  // Load the model that the words of a pair_coeff name.
  virtual void load(const Words &words);
  // Add to the forces and to the other sums, and fill in the arrays above.
  virtual void evaluate();

  // Heed the keyword `fence`, and return the other words.
  Words take_fence(const Words &words);
  bool wants_grades() const { return needs.has_grades && (is_grade_read || eflag_global); }
  // LAMMPS lays out the rows of an array one after another. A rank with no atoms may have none.
  double *first_row(double **rows) const;

  // All ranks must call these together.
  [[noreturn]] void fail(const std::string &reason) const;
  [[noreturn]] void fail_alone(const std::string &reason) const;  // for a fault of one rank
  void warn(const std::string &text) const;
  std::string first_among_ranks(std::string text) const;
  // Return so much of a file as the first rank reads. It is empty if that cannot read it.
  std::string shared_file(const std::string &path, size_t most) const;

 private:
  static constexpr double LEANING = 0.025;  // eV of the fence's energy, from which an atom leans
  bool is_fenced = true, has_warned_of_bonds = false, has_warned_of_fence = false,
       is_grade_read = false;
  int grade_flag = 0;
  std::vector<int> element_of_type;  // the index among the model's elements, or -1
  std::string leaning_atoms;         // the first that this rank has seen
  double coulomb_cutoff = 0;

  // Arrays for libgap, which are kept between steps.
  std::vector<int> numbers;
  std::vector<double> forces, energies, virials, centroid_virials;

  // A deep model's features go straight from an atom's rank to those whose lists name it. LAMMPS's
  // own exchange would also copy them to every periodic image, which takes several times as long.
  struct Partner {
    int rank, first_row, n_rows;  // the rows of its atoms here
    std::vector<int> atoms;       // the own atoms that it needs
    std::vector<double> buffer;   // their rows
  };
  using Home = std::pair<int, int>;  // an atom's rank, and its index there
  std::vector<Home> homes;
  std::vector<Partner> partners;
  std::vector<int> originals, atom_of_row;
  bigint planned_list = -1;

  int element_named(const std::string &name, int type) const;
  void mark_types(char **names);
  void check_counted_once();
  void check_bonded_atoms();
  bool hides_bonded_atoms() const;

  double charge_width() const { return model ? gap_charge_width(model.get()) : -1; }
  void set_charges();
  void check_kspace() const;
  void check_charges() const;

  gap_domain own_domain();
  void plan_exchange();
  static int exchange(void *style, double *values, int width, int to_ghosts);
  void add_to_sums(const gap_results &results);
  void watch_fence();
  void total_grade();
};

}  // namespace LAMMPS_NS

#endif
#endif
