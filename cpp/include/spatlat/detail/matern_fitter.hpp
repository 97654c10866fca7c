// From a survey to a Matérn field's estimates, their covariance and the reasons for doubt.
#pragma once

#include <spatlat/detail/matern_kernel.hpp>
#include <spatlat/detail/point_scoring.hpp>
#include <spatlat/detail/survey.hpp>
#include <spatlat/fit.hpp>

namespace spatlat::detail {

/// A fitted field, in its survey's units.
struct MaternField {
  Survey survey;
  Matern model{};
  std::vector<double> weights;  // the survey's columns times these are the residuals
  Rows<double> mean_cov;
};

/// Searches in u: log range, log nu if it is free, log sigma2 and the nugget.
class MaternFitter {
 public:
  /// With no `neighbours`, the likelihood is exact.
  MaternFitter(MaternField& field, std::optional<double> nu, bool reml,
               std::optional<Size> neighbours)
      : field_(field),
        survey_(field.survey),
        nu_(nu),
        reml_(reml),
        exact_(!neighbours),
        spacing_(std::pow(survey_.size(), -1.0 / static_cast<double>(survey_.ndim))),
        terms_(survey_.index->earlier(survey_.sites->visits, neighbours.value_or(30))) {
    box_ = {{std::log(1e-3 * std::min(spacing_, 1e3 * survey_.closest)), std::log(10)},
            {std::log(1e-8), std::log(1e8)},
            {0, HUGE_VAL}};
    if (!nu) box_.insert(box_.begin() + 1, {std::log(0.05), std::log(10)});
  }

  /// Leaves the estimates in the field too.
  Fit fit() {
    // Vecchia's likelihood leads the way to the exact one, unless that is cheap.
    bool exact = exact_ && survey_.size() <= 200;
    const auto at = [&](const std::vector<double>& u) { return profile(u, exact, true); };
    std::vector<double> u = start(exact);
    Profile here = at(u);
    if (exact != exact_) {
      climb(at, box_, 1e-3, u, here);
      exact = true;
      here = at(u);
    }
    require(std::isfinite(here.height), "the covariance is singular; fix nu at a lower value");
    Fit out;
    out.converged = climb(at, box_, survey_.size() > 10000 ? 1e-3 : 1e-6, u, here);
    field_.model = model(u);
    field_.weights = here.weights;
    field_.mean_cov = here.mean_cov;
    report(u, here, out);
    review(u, here, out);
    return out;
  }

 private:
  [[nodiscard]] Matern model(const std::vector<double>& u) const {
    return {std::exp(u[0]), nu_ ? *nu_ : std::exp(u[1]), std::exp(u[u.size() - 2]), u.back()};
  }

  [[nodiscard]] Profile profile(const std::vector<double>& u, bool exact, bool slopes) const {
    using Slopes = Matern::Slopes;
    const Slopes wanted = !slopes ? Slopes::none : nu_ ? Slopes::fixed_nu : Slopes::free_nu;
    const PointKernel kernel = model(u).kernel(survey_.closest, 1, wanted);
    Rows<double> no_scores;
    return {exact ? point_exact(kernel, *survey_.sites, survey_.columns, reml_)
                  : point_vecchia(kernel, *survey_.sites, terms_, survey_.columns, no_scores),
            survey_.columns.cols(), reml_};
  }

  /// The best of a ladder of ranges, each with a small nugget and a large one.
  [[nodiscard]] std::vector<double> start(bool exact) const {
    std::vector<double> best;
    double highest = -HUGE_VAL;
    for (int rung = 0; rung < 6; ++rung)
      for (const double noise : {0.05, 0.4}) {
        std::vector<double> u{(std::log(0.25) * (5 - rung) + std::log(spacing_ / 3) * rung) / 5,
                              std::log(1 - noise), noise};
        if (!nu_) u.insert(u.begin() + 1, std::log(0.8));
        const double height = profile(u, exact, false).height;
        if (!best.empty() && height <= highest) continue;
        highest = height;
        best = u;
      }
    return best;
  }

  /// In the caller's units.
  void report(const std::vector<double>& u, const Profile& here, Fit& out) const {
    const Size p = static_cast<Size>(u.size()), k = survey_.terms();
    const double variance = survey_.spread * survey_.spread;
    out.nobs = survey_.size();
    out.llf = here.llf - static_cast<double>(out.nobs) / 2 * std::log(2 * pi * variance);
    out.params.setZero(p + k);
    out.cov.setZero(p + k, p + k);
    const Rows<double> cov = Root(here.information).inverse();
    std::vector<double> slopes(p);
    for (Size g = 0; g < p; ++g) {
      const double unit = g == 0 ? survey_.diameter : g >= p - 2 ? variance : 1;
      out.params[g] = unit * (g == p - 1 ? u[g] : std::exp(u[g]));
      slopes[g] = !(cov(g, g) > 0) ? NAN : g == p - 1 ? unit : out.params[g];
      for (Size h = 0; h <= g; ++h)
        out.cov(g, h) = out.cov(h, g) = slopes[g] * slopes[h] * cov(g, h);
    }
    const Rows<double> turned = transposed(survey_.mixing);
    const Rows<double> of_mean = inner(inner(here.mean_cov, turned), turned);
    for (Size a = 0; a < k; ++a)
      for (Size b = 0; b < k; ++b) {
        out.params[p + a] +=
            survey_.mixing(a, b) * (survey_.fitted[b] - survey_.spread * here.weights[1 + b]);
        out.cov(p + a, p + b) = variance * of_mean(a, b);
      }
  }

  void review(const std::vector<double>& u, const Profile& here, Fit& out) const {
    std::vector<std::string>& doubts = out.warnings;
    const auto on_edge = [&](Size g) {
      return std::min(u[g] - box_[g].low, box_[g].high - u[g]) < 1e-6;
    };
    if (survey_.repeats && u.back() < 1e-6)
      doubts.emplace_back(
          "Some rows repeat another's place and value exactly, which drives the nugget to zero "
          "and spoils the predictions. Drop the duplicates.");
    else if (2 * here.llf + static_cast<double>(out.nobs) < 5)
      doubts.emplace_back(
          "The values show no spatial dependence: white noise fits them about as well. The range "
          "then means nothing, and a map is little more than the mean.");
    else if (on_edge(0) || (!nu_ && on_edge(1)))
      doubts.push_back(std::string(on_edge(0) ? "The range" : "The smoothness nu") +
                       " is at a limit of the search. Predictions are not harmed, but the "
                       "standard errors cannot be trusted. Try a trend, or a fixed nu.");
    else if (!std::isfinite(Root(here.information).log_det()))
      doubts.emplace_back(
          "The information is singular: the data cannot tell the parameters apart, and the "
          "standard errors cannot be trusted.");
    if (!out.converged)
      doubts.emplace_back(
          "The search did not converge, so these are not the estimates. Try a fixed nu.");
    if (out.nobs < 30)
      doubts.push_back("Only " + std::to_string(out.nobs) +
                       " values were used, so the standard errors are rough.");
  }

  MaternField& field_;
  const Survey& survey_;
  std::optional<double> nu_;
  bool reml_, exact_;
  double spacing_;  // between neighbours, were they spread evenly
  Rows<Id> terms_;
  std::vector<Interval> box_;
};

}  // namespace spatlat::detail
