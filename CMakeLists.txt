cmake_minimum_required(VERSION 3.21)
project(ssvm_torch LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "The kernels use GCC/Clang vector extensions. On Windows, install under WSL.")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

function(add_extension name)
  nanobind_add_module(${name} NOMINSIZE ${ARGN})
  target_include_directories(${name} PRIVATE csrc)
  target_compile_options(${name} PRIVATE -O2 -Wall -Wextra -Wno-psabi -fno-math-errno)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION ssvm_torch/ops)
endfunction()

# Each instruction set is a module of its own. Inside one binary, the linker could pick the
# AVX-512 copy of an inline function for baseline code, which would crash older processors.
function(add_vector_extension name)
  add_extension(_${name} csrc/cpu/vector_module.cpp)
  target_compile_definitions(_${name} PRIVATE SSVM_MODULE=_${name})
  target_compile_options(_${name} PRIVATE ${ARGN})
endfunction()

add_extension(_core csrc/cpu/core_module.cpp)
add_vector_extension(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_vector_extension(avx2 -mavx2 -mfma)
  add_vector_extension(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()

install(DIRECTORY configs DESTINATION ssvm_torch)
