# cmake -S examples/native -B native -D LIBGAP=$(ase-gap libgap) && cmake --build native

cmake_minimum_required(VERSION 3.16)
project(gap_examples LANGUAGES C CXX)
set(LIBGAP "" CACHE PATH "the folder that `ase-gap libgap` prints")
add_subdirectory(${LIBGAP} libgap)

add_executable(energy_c energy.c)
target_link_libraries(energy_c gap::gap)

include(CheckLanguage)
check_language(Fortran)
if(CMAKE_Fortran_COMPILER)
  enable_language(Fortran)
  add_executable(energy_fortran ${LIBGAP}/gap.f90 energy.f90)
  target_link_libraries(energy_fortran gap::gap)
endif()
