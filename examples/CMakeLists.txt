# A project of its own, built against an installed spatlat:
#   cmake -S examples -B build/example -Dspatlat_DIR="$(python -m spatlat --cmake-dir)"
#   cmake --build build/example
#   build/example/wheat python/spatlat/datasets/wheat.csv
cmake_minimum_required(VERSION 3.21)
project(wheat LANGUAGES CXX)

find_package(spatlat 0.1 REQUIRED)
add_executable(wheat wheat.cpp)
target_link_libraries(wheat PRIVATE spatlat::spatlat)
