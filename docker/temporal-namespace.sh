#!/bin/sh
# Makes sure of the namespace `default`. The server's port opens a little before it can answer.
set -u

for _ in $(seq 60); do
  temporal operator namespace describe --namespace default >/dev/null 2>&1 && exit 0
  temporal operator namespace create --namespace default --retention 7d
  sleep 1
done
exit 1
