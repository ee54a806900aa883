#!/bin/bash
# Usage: tests/unrandomised.sh COMMAND...
# Older sanitizers cannot start under the wide address randomisation of newer kernels.
setarch -R true 2>/dev/null && exec setarch -R "$@"
exec "$@"
