#!/usr/bin/env bash
# Install the committed tree in every way, beside one Python and JAX. After each, run a basin study
# and a fit outside the checkout. The wheel is the one that `make dist` built.
#
#     experiments/install.sh [PYTHON [JAX]]        as in: experiments/install.sh python3.13 jax==0.10.0
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$checkout" source
"${1:-python3}" -m venv venv
export XDG_CACHE_HOME=$work/cache
pip=(venv/bin/python -m pip --quiet --disable-pip-version-check)

cat >decay.py <<'END'
import batchfit as bf
model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
END
printf 't,x\n0,1.0\n1,0.61\n2,0.37\n3,0.22\n' >decay.csv

check() { # a name, and the number of warnings to expect from each job
  for job in "basin lorenz96 --observe 1,2,4 --trajectories 2 --guesses 2 --steps 300" \
    "fit decay.py decay.csv --out fit"; do
    # shellcheck disable=SC2086
    venv/bin/batchfit $job 2>errors
    test "$(grep -c '^Warning' errors)" = "$2"
  done
  venv/bin/batchfit report fit
  "${pip[@]}" uninstall --yes batchfit
  echo "== $1: passed"
}

"${pip[@]}" install "${2:-jax}"
CXX=false "${pip[@]}" install "$checkout"/dist/*.whl
venv/bin/batchfit doctor
check "wheel" 0
"${pip[@]}" install "git+file://$work/source"
check "git URL" 0
CXX=/no/such/compiler "${pip[@]}" install ./source
check "no compiler" 1
echo "#error This compiler cannot build the kernel." >>source/batchfit/tapes/kernel/lanes.h
"${pip[@]}" install ./source
check "a build that fails" 1
"${pip[@]}" install --editable ./source
check "the same, editable" 1
