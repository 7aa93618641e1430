cmake_minimum_required(VERSION 3.25.2)
project(ssvm_torch LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "The kernels use GCC/Clang vector extensions. On Windows, install under WSL.")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
# The last component is there only for a wheel on the stable ABI.
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

set(SSVM_OPTIONS -O2 CACHE STRING "Compiler options for the extension modules")
set(SSVM_AVX512_OPTIONS -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma
    CACHE STRING "Compiler options that select AVX-512")

function(add_extension name)
  nanobind_add_module(${name} NOMINSIZE STABLE_ABI ${ARGN})
  target_include_directories(${name} PRIVATE csrc)
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast
                         ${SSVM_OPTIONS})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION ssvm_torch/ops)
endfunction()

set(searches segments segment_derivatives chains chain_expectations arcs shared_graphs ctc structures picks)
list(TRANSFORM searches REPLACE ".+" "csrc/cpu/spaces/\\0.cpp")

# Each instruction set is a module of its own. Inside one binary, the linker could pick the
# AVX-512 copy of an inline function for baseline code, which would crash older processors.
function(add_vector_extension name)
  add_extension(_${name} csrc/bindings/vector_module.cpp ${searches})
  target_compile_definitions(_${name} PRIVATE SSVM_MODULE=_${name})
  target_compile_options(_${name} PRIVATE ${ARGN})
endfunction()

add_extension(_core csrc/bindings/core_module.cpp)
add_vector_extension(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_vector_extension(avx2 -mavx2 -mfma)
  add_vector_extension(avx512 ${SSVM_AVX512_OPTIONS})
endif()

# SSVM_CUDA=ON or OFF in the environment forces the choice. FETCH is ON with NVIDIA's own packages
# of nvcc, which pyproject.toml then adds to the build's environment.
set(SSVM_CUDA "$ENV{SSVM_CUDA}")
if(SSVM_CUDA STREQUAL "" OR SSVM_CUDA STREQUAL "AUTO" OR SSVM_CUDA)
  if(SSVM_CUDA STREQUAL "FETCH")
    execute_process(
      COMMAND ${Python_EXECUTABLE} -c "import sys; print(*sys.path, sep=';', end='')"
      OUTPUT_VARIABLE packages)
    find_program(nvcc nvcc PATHS ${packages} PATH_SUFFIXES nvidia/cu13/bin NO_DEFAULT_PATH NO_CACHE
                 REQUIRED)
    # Its libraries lie in lib, and it looks for them in lib64.
    cmake_path(SET libraries NORMALIZE "${nvcc}/../../lib")
    string(APPEND CMAKE_CUDA_FLAGS_INIT " -L${libraries}")
    link_directories("${libraries}")
  elseif(NOT CMAKE_CUDA_COMPILER AND NOT DEFINED ENV{CUDACXX})
    find_program(nvcc nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH PATHS /usr/local/cuda
                 PATH_SUFFIXES bin NO_CMAKE_SYSTEM_PATH NO_CACHE)
  endif()
  if(nvcc)
    set(CMAKE_CUDA_COMPILER "${nvcc}" CACHE FILEPATH "CUDA compiler" FORCE)
  endif()
  include(CheckLanguage)
  check_language(CUDA)
  set(usable OFF)
  if(CMAKE_CUDA_COMPILER)
    enable_language(CUDA)
    if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.0)
      set(usable ON)
    endif()
  endif()
  if(usable)
    if("$ENV{CUDAARCHS}" STREQUAL "")
      # Code for 8.0 runs on every 8.x. The PTX serves the GPUs that have no code of their own.
      set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 90)
      if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.8)
        list(APPEND CMAKE_CUDA_ARCHITECTURES 100-real 120-real)
      endif()
    endif()
    set(CMAKE_CUDA_STANDARD 20)
    add_library(kernels STATIC csrc/cuda/launch.cu)
    target_include_directories(kernels PRIVATE csrc)
    target_compile_options(kernels PRIVATE --threads=0)
    set_target_properties(kernels PROPERTIES POSITION_INDEPENDENT_CODE ON
                          CUDA_RUNTIME_LIBRARY Static CUDA_VISIBILITY_PRESET hidden)
    add_extension(_cuda csrc/bindings/cuda_module.cpp)
    target_link_libraries(_cuda PRIVATE kernels)
    list(JOIN CMAKE_CUDA_ARCHITECTURES "," names)
    target_compile_definitions(_cuda PRIVATE "SSVM_ARCHITECTURES=\"${names}\"")
  elseif(NOT SSVM_CUDA STREQUAL "" AND NOT SSVM_CUDA STREQUAL "AUTO")
    message(FATAL_ERROR "SSVM_CUDA is ${SSVM_CUDA}, but no working nvcc of version 12 or later was found. "
                        "Set CUDA_HOME to a toolkit, or SSVM_CUDA=FETCH to download one.")
  endif()
endif()

install(DIRECTORY configs DESTINATION ssvm_torch)
