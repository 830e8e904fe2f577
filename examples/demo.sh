#!/bin/sh
# Run from the top of the project, with stream-cred on the PATH. `make demo` does both.
set -e
columns="--contract state --time quarter --exposure weight"

echo "== Hachemeister's five states, by Bühlmann-Straub. The first run compiles the kernels."
stream-cred replay examples/hachemeister.csv $columns

printf '\n== The same table at full precision.\n'
stream-cred replay examples/hachemeister.csv $columns --out - 2>/dev/null

printf '\n== Simulated claims, one by one through the sequential formula.\n'
mkdir -p build
stream-cred simulate --model examples/sequential.json --contracts 1000 --periods 5 --seed 1 \
  --out build/claims.csv
stream-cred replay build/claims.csv --model examples/sequential.json
