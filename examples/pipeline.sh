#!/bin/sh
# Publishes a version, evaluates it, and waits for its rollout. Exits with 0 only if it is promoted.
set -eu

if [ $# -lt 3 ]; then
  echo "usage: $0 AGENT VERSION ENDPOINT [flags of pinion rollout start]" >&2
  exit 2
fi
agent=$1 version=$2 endpoint=$3
shift 3

pinion publish "$agent" "$version" --endpoint "$endpoint" --config "url=$endpoint"
pinion eval put "$(dirname "$0")/suite.json"
pinion eval run "$agent" "$version" acme.evals.support
exec pinion rollout start "$agent" "$version" --watch "$@"
