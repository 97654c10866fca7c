// Fits a Matérn field to the square root of November's precipitation at US stations, with a trend
// in latitude, and kriges it on a coarse grid.
#include <cmath>
#include <cstdio>
#include <fstream>
#include <spatlat/spatlat.hpp>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

struct Stations {
  Eigen::MatrixXd coords;
  Eigen::VectorXd roots;
};

/// Reads a header, then lines that begin "station,lon,lat,nov". An empty field is NaN.
Stations read_stations(const std::string& path) {
  std::ifstream file(path);
  std::string line, field;
  if (!std::getline(file, line)) throw std::runtime_error("cannot read " + path);
  std::vector<double> numbers;
  while (std::getline(file, line)) {
    std::istringstream fields(line);
    std::getline(fields, field, ',');
    for (int column = 0; column < 3; ++column)
      numbers.push_back(std::getline(fields, field, ',') && !field.empty() ? std::stod(field)
                                                                           : NAN);
  }
  const auto count = static_cast<spatlat::Size>(numbers.size() / 3);
  Stations stations{Eigen::MatrixXd(count, 2), Eigen::VectorXd(count)};
  for (spatlat::Size i = 0; i < count; ++i) {
    stations.coords(i, 0) = numbers[3 * i];
    stations.coords(i, 1) = numbers[3 * i + 1];
    stations.roots[i] = std::sqrt(numbers[3 * i + 2]);
  }
  return stations;
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 2) throw std::runtime_error("give the path of us_precipitation.csv");
  const auto [coords, roots] = read_stations(argv[1]);

  spatlat::MaternOptions options;
  options.lonlat = true;
  const spatlat::MaternFit fit = spatlat::fit_matern(coords, roots, coords.col(1), options);

  const char* labels[] = {"range", "nu", "sigma2", "nugget", "const", "lat"};
  std::printf("%ld stations, log-likelihood %.4f\n", static_cast<long>(fit.nobs), fit.llf);
  const Eigen::VectorXd bse = fit.bse();
  for (int i = 0; i < 6; ++i)
    std::printf("  %-7s %.6g +- %.6g\n", labels[i], fit.params[i], bse[i]);
  for (const std::string& warning : fit.warnings)
    std::fprintf(stderr, "warning: %s\n", warning.c_str());

  Eigen::MatrixXd places(20, 2);
  for (int i = 0; i < 20; ++i) {
    places(i, 0) = -114 + 7 * (i % 5);
    places(i, 1) = 45 - 4 * (i / 5);
  }
  const spatlat::Prediction map = fit.krige(places, places.col(1));
  std::printf("Kriged:\nlon,lat,mean,std\n");
  for (int i = 0; i < 20; ++i)
    std::printf("%g,%g,%.5f,%.5f\n", places(i, 0), places(i, 1), map.mean[i], map.std[i]);
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "rainfall: %s\n", error.what());
  return 2;
}
