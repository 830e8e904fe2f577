#!/bin/sh
# Install the last commit as a wheel and from a git URL, outside the checkout, and run the README's
# commands on each:  scripts/check_install.sh [PYTHON]
set -eu
python=${1:-python3}
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$checkout" clone
cp -R clone/examples .

for source in wheel git; do
  "$python" -m venv "$source"
  pip="$source/bin/python -m pip --quiet --disable-pip-version-check"
  if [ "$source" = wheel ]; then
    $pip wheel --no-deps --wheel-dir dist ./clone
    $pip install dist/*.whl
  else
    $pip install "git+file://$work/clone"
  fi
  (
    PATH="$work/$source/bin:$PATH"
    sh examples/demo.sh >"$source.txt"
    stream-cred schema >/dev/null
    python -c "from stream_cred.service.page import page; page(False)"
  )
done
cmp wheel.txt git.txt
cat wheel.txt
echo "Both installs work on $("$python" --version)."
