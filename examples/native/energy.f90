! Call libgap from Fortran, for a cell of silicon with one atom moved: energy_fortran model.gap

program energy
  use, intrinsic :: iso_fortran_env, only: error_unit
  use gap
  implicit none

  real(c_double), parameter :: h = 5.43d0/2
  real(c_double) :: cell(3, 3), positions(3, 2)
  real(c_double), target :: forces(3, 2)
  type(gap_results) :: results
  type(c_ptr) :: model
  character(4096) :: path = "model.gap"
  integer :: status

  cell = reshape([0d0, h, h, h, 0d0, h, h, h, 0d0], [3, 3])
  positions(:, 1) = [0.1d0, 0d0, 0d0]
  positions(:, 2) = h/2

  if (command_argument_count() > 0) call get_command_argument(1, path)
  results%forces = c_loc(forces)
  status = gap_load(path, model)
  if (status == gap_ok) status = gap_compute(model, 2, [14, 14], positions, cell, [1, 1, 1], 0, results)
  call gap_free(model)
  if (status /= gap_ok) then
    write (error_unit, "(a)") gap_message()
    stop 1
  end if

  print "(a, f20.12)", "energy (eV)", results%energy
  print "(a, 3f20.12)", "force on the first atom (eV/A)", forces(:, 1)
  print "(a, f20.12)", "virial yz (eV)", results%virial(2, 3)
end program
