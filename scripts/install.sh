#!/bin/sh
# Builds .venv with the tested versions: of what `studies` need, or by default of `all`, with torch and the tests' tools.
# Set PYTHON to choose the interpreter. Set TORCH to none, or to pip's arguments for another build of torch.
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
    fail "The DOLFINx wheel is for Linux on x86-64 only. docs/how-to/install.md shows the way by conda-forge."

if recent .venv/bin/python; then python=.venv/bin/python; else python=$(find_python); fi
"$python" scripts/requirements.py system
[ "$python" = .venv/bin/python ] || "$python" -m venv --clear .venv

pins=.venv/constraints.txt
install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint "$pins" "$@"; }

# The choice holds until another is made.
TORCH=${TORCH:-$(cat .venv/torch-choice 2>/dev/null || true)}
echo "$TORCH" > .venv/torch-choice
if [ -z "$TORCH" ]; then cp constraints.txt "$pins"; else grep -v '^torch==' constraints.txt > "$pins"; fi

if [ "${1:-all}" = all ]; then extras="fenics dev"; else extras=fenics TORCH=none; fi
# A study imports a small part of what is installed, and Python compiles that when it does.
[ "${1:-all}" = all ] && compile=--compile || compile=--no-compile
echo "Installing into .venv."
.venv/bin/python scripts/requirements.py $extras > .venv/requirements.txt
install $compile --requirement .venv/requirements.txt
if [ "$TORCH" != none ]; then
    [ -n "$TORCH" ] || echo "Adding torch. Its CUDA build takes several gigabytes; TORCH=none leaves it out."
    # Unquoted, since it may be several of pip's arguments.
    install ${TORCH:-torch}
    install torchdiffeq
fi
# The last two require the distribution name fenics-dolfinx, which the wheel does not register.
install --no-deps --editable . dolfinx-adjoint fenicsx-compat
