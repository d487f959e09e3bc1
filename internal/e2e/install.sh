#!/usr/bin/env bash
# Installs Node and both gateway releases into the given folder, once.
set -euo pipefail
root=$1

install() { # folder, then the members of its package.json
  local dir=$root/$1 manifest="{\"private\":true,$2}"
  [ "$(cat "$dir/installed" 2>/dev/null)" = "$manifest" ] && return
  mkdir -p "$dir"
  echo "$manifest" >"$dir/package.json"
  (cd "$dir" && npm install --ignore-scripts --omit=peer --no-audit --no-fund --loglevel=error)
  echo "$manifest" >"$dir/installed"
}

case $(uname -m) in
  x86_64) arch=x64 ;;
  *) arch=arm64 ;;
esac
install node "\"dependencies\":{\"node-linux-$arch\":\"26.10.0\"}"
ln -sfn "node_modules/node-linux-$arch/bin" "$root/node/bin"
install 2026.9.6 '"dependencies":{"openclaw":"2026.9.6"}'
install 2026.2.17 '"dependencies":{"openclaw":"2026.2.17","strip-ansi":"7"},"overrides":{"libsignal":"6.0.0"}'
install 2026.7.35 '"dependencies":{"openclaw":"2026.7.35"},"overrides":{"libsignal":"6.0.0"}'
