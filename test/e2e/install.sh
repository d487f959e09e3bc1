#!/usr/bin/env bash
# Installs Node, the gateway releases and two OpenID providers into the given folder, once.
set -euo pipefail
root=$1

install() { # folder, then the members of its package.json
  local dir=$root/$1 manifest="{\"private\":true,\"engines\":{\"node\":\">=26\"},$2}"
  [ "$(cat "$dir/installed" 2>/dev/null)" = "$manifest" ] && return
  mkdir -p "$dir"
  echo "$manifest" >"$dir/package.json"
  rm -rf "$dir/node_modules" "$dir/package-lock.json"
  # Under an older Node, npm leaves out the native module with which the gateway saves an agent's files.
  (cd "$dir" && PATH=$root/node/bin:$PATH npm install --ignore-scripts --omit=peer --no-audit --no-fund --loglevel=error)
  echo "$manifest" >"$dir/installed"
}

# The newest gateway needs Node 26.1 or later: the one on the PATH, or else conda-forge's.
recent() { "$1" -e 'const [a, b] = process.versions.node.split("."); process.exit(a * 100 + +b < 2601 ? 1 : 0)' 2>/dev/null; }
if ! recent "$root/node/bin/node"; then
  rm -rf "$root/node"
  if recent node; then
    mkdir -p "$root/node/bin" && ln -s "$(command -v node)" "$root/node/bin/node"
  elif command -v micromamba >/dev/null; then
    micromamba create --yes --quiet --prefix "$root/node" --override-channels --channel conda-forge nodejs=26.10.0
  else
    echo "Put Node 26.1 or later on the PATH, or install micromamba, which fetches it." >&2
    exit 1
  fi
fi

install 2026.9.6 '"dependencies":{"openclaw":"2026.9.6"}'
install 2026.2.17 '"dependencies":{"openclaw":"2026.2.17","strip-ansi":"7"},"overrides":{"libsignal":"6.0.0"}'
install 2026.7.35 '"dependencies":{"openclaw":"2026.7.35"},"overrides":{"libsignal":"6.0.0"}'
install provider '"dependencies":{"oidc-provider":"9.16.1"}'
go build -C "$(dirname "$0")/../zitadel" -o "$root/zitadel" .
