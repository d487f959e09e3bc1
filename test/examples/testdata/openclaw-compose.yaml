# The shape of OpenClaw's own compose file, as far as existing.yaml touches it.
services:
  openclaw-gateway:
    image: ghcr.io/openclaw/openclaw:2026.9.6
    command: [node, dist/index.js, gateway, --bind, lan, --port, "18789"]
    extra_hosts: ["host.docker.internal:host-gateway"]
    ports: ["18789:18789"]
  openclaw-cli:
    image: ghcr.io/openclaw/openclaw:2026.9.6
    network_mode: service:openclaw-gateway
