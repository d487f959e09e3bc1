#!/usr/bin/env bash
# Installs a Kubernetes API server, kubectl and Compose into the given folder, once.
set -euo pipefail
[ -x "$1/bin/kube-apiserver" ] || micromamba create --yes --quiet --prefix "$1" --override-channels --channel conda-forge \
  etcd kubernetes-server=1.34.3 kubernetes-client=1.34.3 docker-compose
