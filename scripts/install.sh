#!/bin/sh
# Builds .venv with the tested versions of everything. Set PYTHON to choose the interpreter.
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
echo "Installing into .venv; torch makes this a download of several gigabytes."
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[fenics,dev]'
# Both require the distribution name fenics-dolfinx, which the wheel does not register.
.venv/bin/python -m pip install --quiet --constraint constraints.txt --no-deps dolfinx-adjoint fenicsx-compat
