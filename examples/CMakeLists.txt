# A project of its own, built against an installed spatlat:
#   cmake -S examples -B build/example -Dspatlat_DIR="$(python -m spatlat --cmake-dir)"
#   cmake --build build/example
#   build/example/wheat python/spatlat/datasets/wheat.csv
#   build/example/rainfall python/spatlat/datasets/us_precipitation.csv
cmake_minimum_required(VERSION 3.21)
project(examples LANGUAGES CXX)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

find_package(spatlat 0.1 REQUIRED)
foreach(example wheat rainfall)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE spatlat::spatlat)
endforeach()
