#!/usr/bin/env bash
# Run the tests with every dependency at the lowest version that pyproject.toml allows.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=.venv-floors
"${PYTHON:-python3.11}" -m venv $venv
$venv/bin/python - >$venv/floors.txt <<'END'
import tomllib
with open("pyproject.toml", "rb") as file:
    print("\n".join(tomllib.load(file)["project"]["dependencies"]).replace(">=", "=="))
END
$venv/bin/python -m pip install --quiet --constraint $venv/floors.txt --editable ".[test]"
# Old libraries use names that their own, newer dependencies have deprecated.
$venv/bin/python -m pytest -q -n auto --dist loadfile -W ignore::DeprecationWarning "$@"
