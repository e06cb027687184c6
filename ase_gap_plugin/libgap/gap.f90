! libgap's interface for Fortran. gap.h describes each procedure.
!
! A row in C is a column here: positions(3, n), cell(:, k) for the kth lattice vector, and
! centroid_virials(b, a, n) for the component ab. Indices of atoms and of elements start at 0.

module gap
  use, intrinsic :: iso_c_binding
  implicit none
  private :: from_c

  integer(c_int), parameter :: gap_ok = 0, gap_bad_file = 1, gap_bad_argument = 2, &
                               gap_bad_structure = 3, gap_bad_machine = 4
  integer(c_int), parameter :: gap_no_fence = 1, gap_without_coulomb = 2, gap_absent = -1

  ! Point those that you want at your own arrays, with c_loc.
  type, bind(c) :: gap_results
    real(c_double) :: energy = 0, virial(3, 3) = 0
    type(c_ptr) :: forces = c_null_ptr, energies = c_null_ptr, virials = c_null_ptr
    type(c_ptr) :: centroid_virials = c_null_ptr, fence_energies = c_null_ptr, grades = c_null_ptr
  end type

  type, bind(c) :: gap_domain
    integer(c_int) :: n_own, n_all
    type(c_ptr) :: atomic_numbers, positions, neighbour_counts, neighbours
    type(c_ptr) :: originals = c_null_ptr
    type(c_funptr) :: exchange = c_null_funptr
    type(c_ptr) :: context = c_null_ptr
  end type

  interface
    integer(c_int) function gap_compute(model, n_atoms, atomic_numbers, positions, cell, periodic, &
                                        options, results) bind(c)
      import
      type(c_ptr), value :: model
      integer(c_int), value :: n_atoms, options
      integer(c_int), intent(in) :: atomic_numbers(*), periodic(3)
      real(c_double), intent(in) :: positions(3, *), cell(3, 3)
      type(gap_results), intent(inout) :: results
    end function

    integer(c_int) function gap_compute_domain(model, domain, options, results) bind(c)
      import
      type(c_ptr), value :: model
      type(gap_domain), intent(in) :: domain
      integer(c_int), value :: options
      type(gap_results), intent(inout) :: results
    end function

    subroutine gap_free(model) bind(c)
      import
      type(c_ptr), value :: model
    end subroutine

    real(c_double) function gap_cutoff(model) bind(c)
      import
      type(c_ptr), value :: model
    end function

    integer(c_int) function gap_has_grades(model) bind(c)
      import
      type(c_ptr), value :: model
    end function

    integer(c_int) function gap_element_count(model) bind(c)
      import
      type(c_ptr), value :: model
    end function

    integer(c_int) function gap_atomic_number(model, element) bind(c)
      import
      type(c_ptr), value :: model
      integer(c_int), value :: element
    end function

    real(c_double) function gap_charge(model, element) bind(c)
      import
      type(c_ptr), value :: model
      integer(c_int), value :: element
    end function

    real(c_double) function gap_charge_width(model) bind(c)
      import
      type(c_ptr), value :: model
    end function
  end interface

contains

  integer(c_int) function gap_load(path, model)
    character(*), intent(in) :: path
    type(c_ptr), intent(out) :: model
    interface
      integer(c_int) function load(path, model) bind(c, name="gap_load")
        import
        character(kind=c_char), intent(in) :: path(*)
        type(c_ptr), intent(out) :: model
      end function
    end interface
    gap_load = load(trim(path)//c_null_char, model)
  end function

  function gap_message() result(text)
    character(:), allocatable :: text
    interface
      type(c_ptr) function message() bind(c, name="gap_message")
        import
      end function
    end interface
    text = from_c(message())
  end function

  function from_c(string) result(text)
    type(c_ptr), intent(in) :: string
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    interface
      integer(c_size_t) function strlen(string) bind(c)
        import
        type(c_ptr), value :: string
      end function
    end interface
    call c_f_pointer(string, letters, [strlen(string)])
    allocate (character(size(letters)) :: text)
    text = transfer(letters, text)
  end function

end module
