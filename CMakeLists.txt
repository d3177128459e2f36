cmake_minimum_required(VERSION 3.24)
project(rgnp_fast LANGUAGES CXX)

option(RGNP_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

if(RGNP_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -g -O1)
  add_link_options(-fsanitize=address,undefined)
endif()

# No link-time optimisation: it could carry one instruction set's code into another's.
pybind11_add_module(_native NO_EXTRAS csrc/bindings.cpp csrc/runtime.cpp)
target_link_libraries(_native PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

function(add_instruction_set name)
  add_library(${name} OBJECT csrc/cpu.cpp)
  target_compile_definitions(${name} PRIVATE RGNP_ISA=${name})
  target_compile_options(${name} PRIVATE
    -Wall -fno-math-errno -fno-trapping-math -ffp-contract=fast ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_instruction_set(baseline) # NEON on aarch64
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mfma)
endif()

if("$ENV{RGNP_CUDA}" STREQUAL "1")
  include(CheckLanguage)
  check_language(CUDA)
  if(NOT CMAKE_CUDA_COMPILER)
    message(FATAL_ERROR
      "RGNP_CUDA=1 needs nvcc, and none was found. Put it on PATH, set CUDACXX, or unset RGNP_CUDA.")
  endif()
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(CMAKE_CUDA_ARCHITECTURES 75 80 90)
  endif()
  enable_language(CUDA)
  target_sources(_native PRIVATE csrc/hard_boundary/cuda.cu)
  target_compile_definitions(_native PRIVATE RGNP_CUDA)
  # The static runtime looks for the driver on first use, so the module imports without one.
  set_target_properties(_native PROPERTIES
    CUDA_RUNTIME_LIBRARY Static CUDA_STANDARD 17 CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}")
endif()

install(TARGETS _native DESTINATION rgnp_fast)
