// A whole model: E = Σ_atoms (e0 + local terms + deep terms). Baselines are local terms too.

#pragma once

#include "bond_counts.h"
#include "deep_layers.h"
#include "density.h"
#include "fence.h"
#include "invariants.h"
#include "network.h"
#include "read_outs.h"
#include "triplets.h"

namespace libgap {

inline std::unique_ptr<Layer> read_layer(Reader &in, Size input, int depth) {
  const std::string kind = in.text("layer");
  if (kind == "invariant") return std::make_unique<InvariantLayer>(in, input);
  if (kind == "normalise") return std::make_unique<NormaliseLayer>(in, input);
  if (kind == "excess") return std::make_unique<ExcessLayer>(in, input);
  if (kind == "polynomial") return std::make_unique<PolynomialReadOut>(in, input);
  if (kind == "curve") return std::make_unique<CurveReadOut>(in, input);
  if (kind == "fenced") return std::make_unique<FencedReadOut>(in, input, depth);
  if (kind == "graded") return std::make_unique<GradedReadOut>(in, input, depth);
  if (kind == "linear") return std::make_unique<LinearLayer>(in, input);
  if (kind == "activation") return std::make_unique<ActivationLayer>(in, input);
  if (kind == "norm") return std::make_unique<NormLayer>(in, input);
  if (kind == "product") return std::make_unique<ProductLayer>(in, input);
  if (kind == "dot") return std::make_unique<DotLayer>(in, input);
  in.require(kind == "gate", "the kind is unknown");
  return std::make_unique<GateLayer>(in, input, depth);
}

inline std::unique_ptr<Descriptor> read_descriptor(Reader &in, const std::string &kind,
                                                   Index n_elements) {
  if (kind == "radial sums") return std::make_unique<RadialSums>(in, n_elements);
  if (kind == "bonds and contacts") return std::make_unique<BondsAndContacts>(in, n_elements);
  if (kind == "density") return std::make_unique<Density>(in, n_elements);
  in.require(kind == "triplets", "the kind is unknown");
  return std::make_unique<Triplets>(in, n_elements);
}

class Model {
 public:
  std::string description;
  std::vector<int> numbers;
  std::vector<std::string> symbols;
  std::vector<double> charges;
  double charge_width = -1, cutoff = 0;
  bool has_grades;
  Index exchange_width = 0;

  explicit Model(std::string_view file) {
    Reader in(file);
    description = in.text("description");
    numbers = in.integers("atomic_numbers", {ANY}, 0, N_ELEMENTS - 1).values;
    const Index n_elements = numbers.size();
    element_of.fill(UNKNOWN);
    for (const int number : numbers) {
      in.require(std::exchange(element_of[number], symbols.size()) == UNKNOWN);
      symbols.push_back(in.text("symbol"));
    }
    e0 = in.doubles("e0", {n_elements}).values;
    charges.resize(n_elements);
    if (in.comes("charges")) {
      charges = in.doubles("charges", {n_elements}).values;
      charge_width = in.number("charge_width", 0);
    }
    has_grades = in.integer("has_grades", 0, 1);
    if (in.number("cancelling_energy") > MOST_CANCELLING_IN_A_FLOAT && IS_SINGLE)
      fail(GAP_BAD_FILE,
           "its sparse points cancel too much for single precision. Use a build in double "
           "precision, or make a compact model with `ase-gap compact`.");
    for (Index left = in.integer("terms", 0, 100000); left > 0; left--) read_term(in, n_elements);
    in.require(in.is_done(), "more follows the last term");
    in.require(cutoff <= LONGEST_CUTOFF, "the cutoff is too long");
  }

  // The results have so many rows.
  void compute(const gap_domain &domain, int options, gap_results &results, Index n_rows) const {
    check_request(options, results);
    Structure structure(domain, elements_of(domain), numbers.size());
    if (exchange_width && structure.n_distinct() > domain.n_own && !domain.exchange)
      fail(GAP_BAD_ARGUMENT,
           "a deep model needs the features of ghosts. Give originals or exchange.");
    Tally tally(results, n_rows);
    thread_local Work work;  // since fresh pages at each call would slow a small structure
    const Scratch::Loan loan(work);
    work.is_fenced = !(options & GAP_NO_FENCE);
    work.wants_grades = results.grades;
    for (Index atom = 0; atom < domain.n_own; atom++)
      if (structure.element_of(atom) != GAP_ABSENT)
        tally.add_energy(atom, e0[structure.element_of(atom)]);
    if (!terms.empty())
      structure.for_each_batch(local_cutoff,
                               [&](Batch &batch) { add_local_terms(batch, tally, work); });
    for (const Network &network : networks) network.add_to(tally, structure, work);
    tally.finish();
  }

 private:
  static constexpr int N_ELEMENTS = 119, UNKNOWN = -2;
  static constexpr double LONGEST_CUTOFF = 1000;             // Å
  static constexpr double MOST_CANCELLING_IN_A_FLOAT = 1e4;  // eV, whose round-off is 1 meV
  struct LocalTerm {
    std::unique_ptr<Descriptor> descriptor;
    std::vector<Chain> chains;
  };
  std::array<int, N_ELEMENTS> element_of;  // by atomic number
  std::vector<double> e0;
  std::vector<LocalTerm> terms;
  std::vector<Network> networks;
  double local_cutoff = 0;

  void read_term(Reader &in, Index n_elements) {
    const std::string kind = in.text("term");
    if (kind == "network") {
      const Network &network = networks.emplace_back(in, n_elements);
      cutoff = std::max(cutoff, network.cutoff);
      exchange_width = std::max(exchange_width, network.exchange_width);
      return;
    }
    LocalTerm term{read_descriptor(in, kind, n_elements), {}};
    term.chains = read_chains(in, term.descriptor->output, n_elements);
    for (const Chain &chain : term.chains) in.require(chain.is_empty() || chain.output == OUTPUTS);
    local_cutoff = std::max(local_cutoff, term.descriptor->cutoff);
    cutoff = std::max(cutoff, local_cutoff);
    terms.push_back(std::move(term));
  }

  void add_local_terms(Batch &batch, Tally &tally, Work &work) const {
    for (const auto &[descriptor, chains] : terms) {
      if (chains[batch.element].is_empty()) continue;
      const Scratch::Loan loan(work);
      const Pass pass = descriptor->forward(batch, work);
      descriptor->pull_back(batch, pass,
                            tally.add_read_out(batch, chains[batch.element], pass.y, work), work);
    }
    tally.add_gradients(batch);
  }

  // Refuse whatever would give a wrong result without a sign.
  void check_request(int options, const gap_results &results) const {
    if (options & ~(GAP_NO_FENCE | GAP_WITHOUT_COULOMB))
      fail(GAP_BAD_ARGUMENT, "an option is unknown. Pass 0, or those of gap_option.");
    if (charge_width >= 0 && !(options & GAP_WITHOUT_COULOMB))
      fail(GAP_BAD_ARGUMENT,
           "this model has charges, whose Coulomb energy libgap does not sum. Add "
           "that yourself, and pass GAP_WITHOUT_COULOMB.");
    if (results.grades && !has_grades)
      fail(GAP_BAD_ARGUMENT,
           "this model gives no extrapolation grade. Fit it again with a fence (--fence).");
  }

  std::vector<int> elements_of(const gap_domain &domain) const {
    std::vector<int> elements(domain.n_all);
    for (Index atom = 0; atom < domain.n_all; atom++) {
      const int number = domain.atomic_numbers[atom];
      const bool is_element = number >= 0 && number < N_ELEMENTS;
      elements[atom] = is_element             ? element_of[number]
                       : number == GAP_ABSENT ? GAP_ABSENT
                                              : UNKNOWN;
      if (elements[atom] == UNKNOWN) fail_for_element(number);
    }
    return elements;
  }

  [[noreturn]] void fail_for_element(int number) const {
    std::string known;
    for (size_t n = 0; n < numbers.size(); n++)
      known += " " + symbols[n] + " (" + std::to_string(numbers[n]) + ")";
    fail(GAP_BAD_ARGUMENT, "the model does not know the atomic number " + std::to_string(number) +
                               ". Use only its elements:" + known + ".");
  }
};

}  // namespace libgap
