# Adds methodgate to OpenClaw's own compose file. Clients keep their address and token.
#   docker compose -f docker-compose.yml -f existing.yaml up -d
# The gateway's config also needs gateway.trustedProxies: ["127.0.0.1"].
services:
  network: # owns the shared namespace, so that neither restart strands the other
    image: busybox:1.37
    command: [sleep, infinity]
    init: true
    restart: unless-stopped
    extra_hosts: ["host.docker.internal:host-gateway"]
    ports: ["18789:18788"]

  openclaw-gateway:
    network_mode: service:network
    ports: !reset []
    extra_hosts: !reset []
    command: [node, dist/index.js, gateway, --bind, loopback, --port, "18789"]

  methodgate:
    image: methodgate:local
    network_mode: service:network
    restart: unless-stopped
    read_only: true
    environment:
      METHODGATE_PROFILE: auto
      METHODGATE_DENY_METHODS: terminal.*,sessions.catalog.startTerminal,update.run
