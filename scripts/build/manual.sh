#!/usr/bin/env bash
# Builds the manual and its API reference into build/manual. A broken link or anchor is an error.
set -euo pipefail
source "$(dirname "$0")/environment.sh" "[dev]"
mkdocs build --strict --config-file scripts/build/manual/mkdocs.yml "$@"
echo "Open build/manual/index.html" >&2
