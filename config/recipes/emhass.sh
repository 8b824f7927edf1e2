#!/bin/sh
# Has EMHASS plan ahead on the agent's prices and demand charge. Run it from cron, and when an event is announced.
set -eu
AGENT=${AGENT:-http://127.0.0.1:8080}
EMHASS=${EMHASS:-http://127.0.0.1:5000}
STEP_MINUTES=${STEP_MINUTES:-30}        # EMHASS's optimization_time_step

# Not a pipe: with no prices to send, EMHASS would plan on its own default ones.
body=$(curl --silent --show-error --fail --max-time 10 "$AGENT/forecast/emhass.json?step_minutes=$STEP_MINUTES")
# This action takes both the peak so far and a horizon that stops where the prices do.
curl --silent --show-error --fail --max-time 600 --header "Content-Type: application/json" \
    --data "$body" "$EMHASS/action/naive-mpc-optim"
