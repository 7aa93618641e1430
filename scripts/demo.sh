#!/usr/bin/env bash
# Trains a phone recogniser on the built-in corpus, and decodes one test utterance with it.
set -euo pipefail
source "$(dirname "$0")/build/environment.sh"

run="runs/demo-$(date +%Y-%m-%d_%H-%M-%S)"
summary=$(ssvm train "run_dir=$run" "$@")
recordings=(ssvm_torch/corpora/russian/test/*.opus)
decoded=$(ssvm decode "$run/model" "${recordings[0]}" | cut -f2)

echo
echo "$summary" | sed '/^$/q'
echo "${recordings[0]}"
echo "reference: $(awk 'NF == 3 { print $3 }' "${recordings[0]%.opus}.lab" | uniq | paste -sd' ' -)"
echo "decoded:   $decoded"
echo
echo "Model:  $run/model"
echo "Curves: .venv/bin/tensorboard --logdir $run"
