# The shape of OpenClaw's own compose file, as far as existing.yaml touches it.
services:
  openclaw-gateway:
    image: ghcr.io/openclaw/openclaw:2026.9.6
    command: [node, dist/index.js, gateway, --bind, lan, --port, "18789"]
    extra_hosts: ["host.docker.internal:host-gateway"]
    ports: ["${OPENCLAW_GATEWAY_PORT:-18789}:18789", "${OPENCLAW_BRIDGE_PORT:-18790}:18790", "${OPENCLAW_MSTEAMS_PORT:-3978}:3978"]
  openclaw-cli:
    image: ghcr.io/openclaw/openclaw:2026.9.6
    network_mode: service:openclaw-gateway
