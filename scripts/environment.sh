# Sourced by scripts/run and scripts/test. `ensure_environment [EXTRA]` sets $bin to a virtual
# environment with this checkout installed. JAXECO_VENV moves it, and PYTHON chooses the interpreter.

root=$(cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
venv=${JAXECO_VENV:-$root/.venv}
bin=$venv/bin

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.14 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
        [[ -z ${PYTHON:-} ]] || break
    done
    echo "jaxeco needs Python 3.11 or newer. Install it, or set PYTHON to its path." >&2
    return 1
}

ensure_environment() {
    local extra=${1:-} stamp python
    # The stamp is written last, so an interrupted or outdated install is done again.
    stamp=$venv/installed-${extra:-base}-$({ echo "$root"; cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum | cut -d' ' -f1)
    [[ -f $stamp && -x $bin/python ]] && return
    echo "Setting up $venv; this happens once." >&2
    if ! "$bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv "$venv" >&2
    fi
    (cd "$root" && "$bin/python" -m pip install --quiet --disable-pip-version-check \
        --constraint constraints.txt --editable ".${extra:+[$extra]}" >&2)
    # An editable install is not byte-compiled, which would slow every start.
    "$bin/python" -m compileall -q "$root/src" >&2
    touch "$stamp"
}
