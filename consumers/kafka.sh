#!/bin/sh
# A tour on a real broker: publish a log, consume it, restart, and deliver an event twice.
# Usage: sh consumers/kafka.sh HOST:PORT, with stream-cred on the PATH. `make broker` runs Kafka.
set -e
brokers="${1:?give the address of a broker, such as 127.0.0.1:9092}"
log="$(dirname "$0")/../examples/hachemeister.csv"
columns="--contract state --time quarter --exposure weight"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
topic="walk-through-$(date +%s)-$$"

kafka() { stream-cred "$@" --brokers "$brokers" --topic "$topic"; }

echo "== Fit a model, and publish the history to $topic."
stream-cred fit "$log" $columns --out "$work/model.json" > /dev/null
kafka publish "$log" $columns

printf '\n== Consume it into a store.\n'
kafka consume --model "$work/model.json" --store "$work/book.db" --until-idle 0
stream-cred premiums --store "$work/book.db"

printf '\n== A new quarter for state 4 is delivered twice, and counts once.\n'
event="4,13,Q13,900000,400"
printf '%s\n' contract_id,time,event_id,amount,exposure "$event" "$event" > "$work/new.csv"
kafka publish "$work/new.csv"
kafka consume --store "$work/book.db" --until-idle 0
stream-cred premiums --store "$work/book.db" 4

printf '\n== The quotes are in Kafka too: kcat -C -e -b %s -t %s.premiums\n' "$brokers" "$topic"
