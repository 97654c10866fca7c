# The CMake package: the library, its headers, a copy of Eigen, and the licences of them all.
include(CMakePackageConfigHelpers)

if(SKBUILD)
  # `spatlat --cmake-dir` looks here.
  set(include_dir spatlat/_cpp/include)
  set(lib_dir spatlat/_cpp/lib)
  set(licence_dir ${SKBUILD_METADATA_DIR}/licenses)
else()
  include(GNUInstallDirs)
  set(include_dir ${CMAKE_INSTALL_INCLUDEDIR})
  set(lib_dir ${CMAKE_INSTALL_LIBDIR})
  set(licence_dir ${CMAKE_INSTALL_DATAROOTDIR}/licenses/spatlat)
  install(FILES LICENSE LICENSE-THIRD-PARTY.md DESTINATION ${licence_dir})
endif()
set(package_dir ${lib_dir}/cmake/spatlat)

install(TARGETS spatlat EXPORT spatlat ARCHIVE DESTINATION ${lib_dir} INCLUDES DESTINATION ${include_dir})
install(DIRECTORY cpp/include/spatlat DESTINATION ${include_dir})

# Eigen goes in a folder of its own, where it neither overwrites nor hides the user's. Of its
# unsupported modules, some of which are LGPL, only the FFT goes.
get_target_property(eigen_source Eigen3::Eigen INTERFACE_INCLUDE_DIRECTORIES)
set(eigen_dir ${include_dir}/spatlat/third_party)
install(DIRECTORY ${eigen_source}/Eigen DESTINATION ${eigen_dir})
install(FILES ${eigen_source}/unsupported/Eigen/FFT DESTINATION ${eigen_dir}/unsupported/Eigen)
install(DIRECTORY ${eigen_source}/unsupported/Eigen/src/FFT DESTINATION ${eigen_dir}/unsupported/Eigen/src)
add_library(spatlat_eigen INTERFACE)
set_target_properties(spatlat_eigen PROPERTIES EXPORT_NAME eigen)
install(TARGETS spatlat_eigen EXPORT spatlat INCLUDES DESTINATION ${eigen_dir})

install(EXPORT spatlat NAMESPACE spatlat:: FILE spatlatTargets.cmake DESTINATION ${package_dir})
configure_package_config_file(cmake/spatlatConfig.cmake.in spatlatConfig.cmake
                              INSTALL_DESTINATION ${package_dir})
# Before 1.0, a minor release may change the interface.
write_basic_package_version_file(spatlatConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/spatlatConfig.cmake ${PROJECT_BINARY_DIR}/spatlatConfigVersion.cmake
              cmake/spatlatFFTW.cmake DESTINATION ${package_dir})

# Eigen's packages hold no licence texts, so the system's stand in; each header also names its own.
install(FILES /usr/share/common-licenses/MPL-2.0 /usr/share/common-licenses/Apache-2.0
        DESTINATION ${licence_dir}/eigen OPTIONAL)
if(SKBUILD)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c
            "import importlib.metadata as m; print(next(f.locate() for f in m.files('pybind11') if f.name == 'LICENSE'))"
    OUTPUT_VARIABLE pybind11_licence OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  if(pybind11_licence)
    install(FILES ${pybind11_licence} DESTINATION ${licence_dir}/pybind11)
  else()
    message(WARNING "This pybind11 has no licence file, so the wheel is not fit to pass on.")
  endif()
endif()
