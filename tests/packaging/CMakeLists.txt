# The least that uses the headers, Eigen and the compiled library, from a user's strict project.
cmake_minimum_required(VERSION 3.21)
project(probe LANGUAGES CXX)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

if(SOURCE)
  add_subdirectory(${SOURCE} spatlat)
else()
  find_package(spatlat ${VERSION} EXACT REQUIRED)
endif()
# Found last, which is the harder order.
if(OWN_EIGEN)
  find_package(Eigen3 REQUIRED CONFIG PATHS ${OWN_EIGEN} NO_DEFAULT_PATH)
endif()

add_executable(probe probe.cpp)
target_compile_options(probe PRIVATE -Wall -Werror)
target_link_libraries(probe PRIVATE spatlat::spatlat)
