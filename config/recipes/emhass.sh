#!/bin/sh
# Has EMHASS plan the day ahead on the agent's prices. Run it from cron, and when an event is announced.
set -eu
AGENT=${AGENT:-http://127.0.0.1:8080}
EMHASS=${EMHASS:-http://127.0.0.1:5000}

# Not a pipe: with no prices to send, EMHASS would plan on its own default ones.
prices=$(curl --silent --show-error --fail --max-time 10 "$AGENT/forecast/emhass.json")
curl --silent --show-error --fail --max-time 600 --header "Content-Type: application/json" \
    --data "$prices" "$EMHASS/action/dayahead-optim"
