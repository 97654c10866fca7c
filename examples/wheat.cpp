// Fits a SAR and a CAR to the Mercer and Hall wheat trial, and computes its periodogram.
#include <cstdio>
#include <fstream>
#include <limits>
#include <spatlat/fit.hpp>
#include <spatlat/periodogram.hpp>
#include <stdexcept>
#include <string>

namespace {

using Field = Eigen::Array<double, 20, 25, Eigen::RowMajor>;

/// Reads a header, then lines of "row,col,grain" that count from 1.
Field read_wheat(const std::string& path) {
  Field field = Field::Constant(std::numeric_limits<double>::quiet_NaN());
  std::ifstream file(path);
  std::string header;
  if (!std::getline(file, header)) throw std::runtime_error("cannot read " + path);
  int row = 0, col = 0;
  char comma = 0;
  for (double grain = 0; file >> row >> comma >> col >> comma >> grain;) {
    if (row < 1 || row > field.rows() || col < 1 || col > field.cols())
      throw std::runtime_error(path + " has a plot outside the 20 x 25 field");
    field(row - 1, col - 1) = grain;
  }
  if (field.hasNaN()) throw std::runtime_error(path + " does not give all 20 x 25 plots");
  return field;
}

void print(const char* model, const spatlat::Fit& fit) {
  const char* labels[] = {"ar[1,0]", "ar[0,1]", "sigma2", "const"};
  std::printf("%s: %ld cells used, log-likelihood %.6f\n", model, static_cast<long>(fit.nobs),
              fit.llf);
  const Eigen::VectorXd bse = fit.bse();
  for (int i = 0; i < 4; ++i)
    std::printf("  %-8s %.7f +- %.7f\n", labels[i], fit.params[i], bse[i]);
  if (!fit.converged) std::printf("  not converged\n");
  for (const std::string& warning : fit.warnings) std::printf("  warning: %s\n", warning.c_str());
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 2) throw std::runtime_error("give the path of wheat.csv");
  const Field field = read_wheat(argv[1]);
  const spatlat::View<double, 2> view(field.data(), {field.rows(), field.cols()});

  print("SAR", spatlat::fit_sar(view, spatlat::rook(2)));
  print("CAR", spatlat::fit_car(view, spatlat::rook(2)));

  const Eigen::ArrayXd power = spatlat::periodogram(view, field.mean());
  const spatlat::Size width = spatlat::half_shape(view.shape)[1];
  std::printf("Periodogram:\n");
  for (spatlat::Size i = 0; i < power.size(); ++i)
    std::printf("%10.7f%c", power[i], (i + 1) % width == 0 ? '\n' : ' ');
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "wheat: %s\n", error.what());
  return 2;
}
