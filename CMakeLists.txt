cmake_minimum_required(VERSION 3.24)
project(torch_lcc LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(TORCH_LCC_CUDA AUTO CACHE STRING "Build the CUDA kernels: AUTO, ON or OFF")

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB cpu_sources CONFIGURE_DEPENDS csrc/bindings/*.cpp csrc/cpu/*.cpp)
nanobind_add_module(_C NOMINSIZE ${cpu_sources})
# Without contraction, conversions round alike on every processor. -fwrapv makes residues that a
# caller left out of range give a wrong number instead of undefined behaviour.
target_compile_options(
  _C PRIVATE -Wall -Wextra -ffp-contract=off -fno-trapping-math -fno-math-errno -fwrapv)
target_link_libraries(_C PRIVATE Threads::Threads)

# The VNNI kernels need GCC 11 with binutils 2.36, or Clang 12.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles([[
  #include <immintrin.h>
  __attribute__((target("avx2,avxvnni"))) void f(__m256i* x) {
    *x = _mm256_dpwssd_avx_epi32(*x, *x, *x);
  }
  int main() { return 0; }
]] TORCH_LCC_BUILDS_VNNI)
if(NOT TORCH_LCC_BUILDS_VNNI)
  target_compile_definitions(_C PRIVATE LCC_WITHOUT_VNNI)
endif()

string(TOUPPER "${TORCH_LCC_CUDA}" cuda_choice)
if(cuda_choice)
  include(CheckLanguage)
  check_language(CUDA)
  if(CMAKE_CUDA_COMPILER)
    # Each release of nvcc has its own list of current architectures.
    if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
      execute_process(COMMAND ${CMAKE_CUDA_COMPILER} --list-gpu-code OUTPUT_VARIABLE known)
      set(CMAKE_CUDA_ARCHITECTURES 75)
      foreach(architecture 80 90 100 120)
        if(known MATCHES "sm_${architecture}\n")
          list(APPEND CMAKE_CUDA_ARCHITECTURES ${architecture}-real)
        endif()
      endforeach()
    endif()
    enable_language(CUDA)
  endif()
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 11.8)
    file(GLOB cuda_sources CONFIGURE_DEPENDS csrc/cuda/*.cu)
    add_library(cuda_kernels STATIC ${cuda_sources})
    target_compile_options(cuda_kernels PRIVATE --fmad=false)
    # The static runtime opens the driver on first use, so the module imports without one.
    set_target_properties(cuda_kernels _C PROPERTIES CUDA_RUNTIME_LIBRARY Static CUDA_STANDARD 17)
    target_link_libraries(_C PRIVATE cuda_kernels)
    target_compile_definitions(_C PRIVATE LCC_WITH_CUDA)
  elseif(NOT cuda_choice STREQUAL "AUTO")
    message(FATAL_ERROR "TORCH_LCC_CUDA=ON needs nvcc 11.8 or newer. Put it on PATH or set CUDACXX.")
  endif()
endif()

install(TARGETS _C LIBRARY DESTINATION torch_lcc)
