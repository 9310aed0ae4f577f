#!/bin/sh
# Builds .venv with the tested versions of everything. Set PYTHON to choose the interpreter.
# Set TORCH to none, or to pip's arguments for another build of torch.
set -eu

fail() { echo "$1" >&2; exit 1; }
recent() { "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

find_python() {
    for candidate in ${PYTHON:-} python3.12 python3.13 python3.14 python3; do
        if recent "$candidate"; then echo "$candidate"; return; fi
    done
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    for candidate in "$pyenv_root"/versions/3.1[2-9]*/bin/python; do
        if recent "$candidate"; then echo "$candidate"; return; fi
    done
    if command -v uv >/dev/null; then
        uv python find '>=3.12' 2>/dev/null && return
        uv python install 3.12 >&2 && uv python find 3.12 && return
    fi
    fail "lgf_fem needs Python 3.12 or newer, with its venv module. Install one (python3.12-venv, pyenv or uv) and run make again."
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "The DOLFINx wheel is for Linux on x86-64 only. Install DOLFINx 0.11 with conda or Spack, then run: pip install ."
command -v "${CC:-cc}" >/dev/null ||
    fail "DOLFINx compiles its forms with a C compiler, and none was found. Install gcc and run make again."

if ! recent .venv/bin/python; then
    python=$(find_python)
    "$python" -m venv --clear .venv
fi
pins=.venv/constraints.txt
install() { .venv/bin/python -m pip install --quiet --constraint "$pins" "$@"; }

# The choice holds until another is made.
TORCH=${TORCH:-$(cat .venv/torch-choice 2>/dev/null || true)}
echo "$TORCH" > .venv/torch-choice

if [ -z "$TORCH" ]; then
    echo "Installing into .venv. torch's CUDA build makes this several gigabytes; TORCH=none leaves it out."
    cp constraints.txt "$pins"
    install --editable '.[fenics,dev]'
else
    echo "Installing into .venv, with TORCH=$TORCH."
    grep -v '^torch==' constraints.txt > "$pins"
    .venv/bin/python - > .venv/requirements.txt <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for one in project["dependencies"] + extras["fenics"] + extras["dev"]:
    if not one.startswith("torch"):
        print(one)
END
    install --requirement .venv/requirements.txt
    if [ "$TORCH" != none ]; then
        # Unquoted, since it may be several of pip's arguments.
        install $TORCH
        install torchdiffeq
    fi
    install --no-deps --editable .
fi
# Both require the distribution name fenics-dolfinx, which the wheel does not register.
install --no-deps dolfinx-adjoint fenicsx-compat
