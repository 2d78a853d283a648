#!/bin/sh
# Starts the cluster in `data`, on a socket in this folder, and runs pgbench against it.
export PGHOST="$PWD" PGDATABASE=postgres
exec >&2
pg_ctl -D data -o "-k $PWD -h '' -c fsync=off" start
trap 'pg_ctl -D data stop' EXIT
pgbench -i -q -s 2
pgbench -c 3 -t 200
