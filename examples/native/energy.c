/* Call libgap from C, for a cell of silicon with one atom moved: energy_c model.gap */

#include <stdio.h>

#include "gap.h"

int main(int argc, char **argv) {
  const double h = 5.43 / 2;
  const double cell[3][3] = {{0, h, h}, {h, 0, h}, {h, h, 0}};
  const double positions[2][3] = {{0.1, 0, 0}, {h / 2, h / 2, h / 2}};
  const int atomic_numbers[] = {14, 14}, periodic[] = {1, 1, 1};

  double forces[2][3];
  gap_results results = {.forces = forces[0]};
  gap_model *model;
  int status = gap_load(argc > 1 ? argv[1] : "model.gap", &model);
  if (status == GAP_OK)
    status = gap_compute(model, 2, atomic_numbers, positions[0], cell[0], periodic, 0, &results);
  gap_free(model);
  if (status != GAP_OK) {
    fprintf(stderr, "%s\n", gap_message());
    return 1;
  }

  printf("energy (eV) %.12f\n", results.energy);
  printf("force on the first atom (eV/A) %.12f %.12f %.12f\n", forces[0][0], forces[0][1],
         forces[0][2]);
  printf("virial yz (eV) %.12f\n", results.virial[5]);
  return 0;
}
