# Adds methodgate to OpenClaw's own compose file. Clients keep their address and token.
# It must come after all of your own files; docs/deployment.md has the command.
# The gateway's config also needs gateway.trustedProxies: ["127.0.0.1"].
services:
  network: # owns the shared namespace, so that neither restart strands the other
    image: busybox:1.37
    command: [sleep, infinity]
    init: true
    restart: unless-stopped
    extra_hosts: ["host.docker.internal:host-gateway"]
    ports: # add any other that you publish of the gateway's
      - "${OPENCLAW_GATEWAY_PORT:-18789}:18788"
      - "${OPENCLAW_BRIDGE_PORT:-18790}:18790"
      - "${OPENCLAW_MSTEAMS_PORT:-3978}:3978"

  openclaw-gateway:
    network_mode: service:network
    ports: !reset []
    extra_hosts: !reset []
    command: [node, dist/index.js, gateway, --bind, loopback, --port, "18789"]
    stop_grace_period: 330s # the gateway waits up to 315 s for its runs
    depends_on: [methodgate] # so that the sidecar stops after it

  methodgate:
    image: methodgate:local
    network_mode: service:network
    restart: unless-stopped
    read_only: true
    environment:
      METHODGATE_PROFILE: auto
      METHODGATE_DENY_METHODS: terminal.*,sessions.catalog.startTerminal,update.run
