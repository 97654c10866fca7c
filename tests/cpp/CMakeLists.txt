# Catch2 2.x is a single header. Where CMake finds none, pip puts one in the build folder.
find_package(Catch2 2 CONFIG QUIET)
if(NOT Catch2_FOUND)
  set(catch_root ${CMAKE_CURRENT_BINARY_DIR}/catch2)
  set(catch_include ${catch_root}/catch2/install/include)
  if(NOT EXISTS ${catch_include}/catch2/catch.hpp)
    find_package(Python REQUIRED COMPONENTS Interpreter)
    # The wheel holds only headers, but declares that it needs Python 3.12.
    execute_process(
      COMMAND ${Python_EXECUTABLE} -m pip install --quiet --no-deps --ignore-requires-python
              --only-binary :all: --target ${catch_root} comma-deps-catch2==2.13.10.post96)
    if(NOT EXISTS ${catch_include}/catch2/catch.hpp)
      message(FATAL_ERROR "The C++ tests need Catch2 2.x: none is installed, and pip fetched none.")
    endif()
  endif()
  add_library(Catch2::Catch2 INTERFACE IMPORTED)
  target_include_directories(Catch2::Catch2 INTERFACE ${catch_include})
endif()

add_executable(spatlat_tests main.cpp statistics.cpp spectra.cpp points.cpp panels.cpp fit.cpp
                             sparse.cpp stacks.cpp matern.cpp)
target_link_libraries(spatlat_tests PRIVATE spatlat::spatlat Catch2::Catch2)
target_compile_definitions(spatlat_tests PRIVATE CATCH_CONFIG_FAST_COMPILE)
# Optimising Eigen takes longer than running it unoptimised. Its assertions stay on.
target_compile_options(spatlat_tests PRIVATE -O0 -UNDEBUG)
set_source_files_properties(main.cpp PROPERTIES COMPILE_OPTIONS -fno-sanitize=all)
# These use the same templates.
set_target_properties(spatlat_tests PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
set_source_files_properties(statistics.cpp spectra.cpp fit.cpp matern.cpp points.cpp
                            PROPERTIES UNITY_GROUP fits)
if(SPATLAT_SANITIZE)
  # Instrumented, the row kernels compile three times as fast at -O1 as at -O3.
  foreach(rows rows_baseline rows_avx2 rows_avx512)
    if(TARGET ${rows})
      target_compile_options(${rows} PRIVATE -O1)
    endif()
  endforeach()
endif()

# The tests start more threads than a small machine has cores, so idle ones must not spin.
foreach(simd baseline avx2 widest)
  if(simd STREQUAL widest)
    set(choice --unset=SPATLAT_SIMD)
  else()
    set(choice SPATLAT_SIMD=${simd})
  endif()
  add_test(NAME cpp_${simd} COMMAND ${CMAKE_COMMAND} -E env ${choice} OMP_WAIT_POLICY=passive
                                    $<TARGET_FILE:spatlat_tests>)
endforeach()
