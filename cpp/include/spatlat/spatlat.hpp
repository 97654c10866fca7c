// Everything public. Names in spatlat::detail may change in any release.
#pragma once

#include <spatlat/fit.hpp>
#include <spatlat/gram.hpp>
#include <spatlat/lag_products.hpp>
#include <spatlat/matern.hpp>
#include <spatlat/periodogram.hpp>
#include <spatlat/spectrum.hpp>
#include <spatlat/stationarity.hpp>
