# Builds the lane kernel. Without a suitable compiler the package installs without it.
cmake_minimum_required(VERSION 3.18)
project(batchfit LANGUAGES NONE)
option(BATCHFIT_SANITIZE "Build with AddressSanitizer" OFF)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER AND NOT WIN32)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(WARNING "No GCC or Clang: batchfit is installed without its kernel.")
  return()
endif()

find_package(Python COMPONENTS Interpreter REQUIRED)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(BATCHFIT_SANITIZE)
  # Optimised, the unrolled loops with their checks take minutes to compile.
  add_compile_options(-fsanitize=address -fno-omit-frame-pointer -O0)
  add_link_options(-fsanitize=address)
endif()

set(source ${CMAKE_CURRENT_SOURCE_DIR}/batchfit/tapes/kernel)
add_library(batchfit_kernel MODULE ${source}/handlers.cc ${source}/launcher.cc)
target_include_directories(batchfit_kernel SYSTEM PRIVATE ${jaxlib}/include)
target_link_libraries(batchfit_kernel PRIVATE ${CMAKE_DL_LIBS})
set_target_properties(batchfit_kernel PROPERTIES PREFIX "lib" SUFFIX ".so")

function(add_instruction_set name)
  add_library(${name} OBJECT ${source}/kernel.cc)
  target_compile_definitions(${name} PRIVATE BATCHFIT_ISA=${name})
  target_compile_options(${name} PRIVATE -fno-math-errno -ffp-contract=fast -Wno-psabi ${ARGN})
  target_link_libraries(batchfit_kernel PRIVATE ${name})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(batchfit_kernel PRIVATE BATCHFIT_X86)
  add_instruction_set(avx2 -mavx2 -mfma -mf16c)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mfma -mf16c)
endif()

install(TARGETS batchfit_kernel LIBRARY DESTINATION batchfit/tapes)
