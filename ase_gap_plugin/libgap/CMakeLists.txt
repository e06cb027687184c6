cmake_minimum_required(VERSION 3.16)
project(gap VERSION 1.0 LANGUAGES CXX)

option(BUILD_SHARED_LIBS "Build libgap as a shared library" ON)
option(GAP_SINGLE_PRECISION "Hold features and parameters as floats" OFF)
option(GAP_PORTABLE "Run on x86 processors that lack AVX2" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
include(GNUInstallDirs)

add_library(gap gap.cpp)
add_library(gap::gap ALIAS gap)
target_compile_features(gap PRIVATE cxx_std_17)
target_include_directories(gap PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}>
                                      $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
set_target_properties(gap PROPERTIES POSITION_INDEPENDENT_CODE ON VISIBILITY_INLINES_HIDDEN ON SOVERSION 1)
foreach(switch GAP_SINGLE_PRECISION GAP_PORTABLE)
  if(${switch})
    target_compile_definitions(gap PRIVATE ${switch})
  endif()
endforeach()

# A Fortran module suits only the compiler that made it, so callers compile gap.f90 themselves.
install(TARGETS gap EXPORT gap)
install(FILES gap.h gap.f90 TYPE INCLUDE)
install(EXPORT gap NAMESPACE gap:: FILE gapConfig.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/gap)
