#!/bin/sh
# auditwheel copies libgomp into a Linux wheel. This adds its licence to the project first; run it
# only in a copy of the project, as cibuildwheel does.
set -eu
if [ -d /usr/share/licenses/libgcc ]; then
  cat /usr/share/licenses/libgcc/COPYING.RUNTIME /usr/share/licenses/libgcc/COPYING3
else
  cat /usr/share/doc/libgomp1/copyright /usr/share/common-licenses/GPL-3
fi > LICENSE-libgomp
sed -i '/GCC-exception/!s/^\(license = ".*\)"$/\1 AND GPL-3.0-or-later WITH GCC-exception-3.1"/' pyproject.toml
