#!/usr/bin/env bash
# Install the committed code as a wheel and from a git URL, and run the main job outside the
# checkout from each. Dependencies come from .venv.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" clone
"$python" -m build --wheel --outdir dist clone >build.log 2>&1 || { cat build.log; exit 1; }
for source in dist/*.whl "git+file://$root"; do
    rm -rf site runs
    "$python" -m pip install --quiet --no-deps --target site "$source"
    export PYTHONPATH=$work/site
    "$python" -c "import omnitorch, sys; sys.exit(not omnitorch.__file__.startswith('$work'))"
    site/bin/omnitorch demo
    compgen -G "runs/*.safetensors" >/dev/null || compgen -G "runs/*/*.safetensors" >/dev/null
    unset PYTHONPATH
done
