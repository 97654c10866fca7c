# spatlat::fftw switches fft.hpp to FFTW, which is GPL and has no CMake package of its own.
if(NOT TARGET spatlat::fftw)
  find_package(PkgConfig REQUIRED)
  pkg_check_modules(spatlat_fftw3 REQUIRED IMPORTED_TARGET fftw3)
  add_library(spatlat::fftw INTERFACE IMPORTED)
  target_link_libraries(spatlat::fftw INTERFACE PkgConfig::spatlat_fftw3)
  target_compile_definitions(spatlat::fftw INTERFACE SPATLAT_USE_FFTW)
endif()
