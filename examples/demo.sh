#!/bin/sh
# Run from the top of the project, with stream-cred on the PATH. `make demo` does both.
set -e

echo "== Four claims, one by one through the sequential formula. The first run compiles the kernels."
python examples/claim_by_claim.py

printf '\n== A real log: five US states over twelve quarters, by Bühlmann-Straub.\n'
stream-cred replay examples/hachemeister.csv --contract state --time quarter --exposure weight

printf '\n== A simulated log of 1,000 contracts, by the sequential formula.\n'
mkdir -p build
stream-cred simulate --model examples/sequential.json --contracts 1000 --periods 5 --seed 1 \
  --out build/claims.csv
stream-cred replay build/claims.csv --model examples/sequential.json
