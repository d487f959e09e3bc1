# A gateway that can be reached only through methodgate, with keys.
# docs/deployment.md has the steps.
name: openclaw

services:
  # Owns the network namespace that the next two share. If either of them owned
  # it, a restart of that one would leave the other in a dead namespace.
  network:
    image: busybox:1.37
    command: [sleep, infinity]
    init: true
    user: "65534"
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    networks:
      default:
        aliases: [methodgate]
    ports:
      - 127.0.0.1:18788:18788 # turn TLS on before you publish it more widely

  openclaw-gateway:
    image: ghcr.io/openclaw/openclaw:2026.9.6
    network_mode: service:network
    init: true
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    stop_grace_period: 330s # the gateway waits up to 315 s for its runs
    depends_on: [methodgate] # so that the sidecar stops after it
    # openclaw.json is copied on the first start. From then on the gateway owns it.
    command:
      - sh
      - -ec
      - |
        [ -e "$$OPENCLAW_CONFIG_PATH" ] || cp /seed/openclaw.json "$$OPENCLAW_CONFIG_PATH"
        OPENCLAW_GATEWAY_TOKEN=$$(cat /run/secrets/gateway_token)
        export OPENCLAW_GATEWAY_TOKEN
        exec node dist/index.js gateway run --bind loopback
    environment:
      OPENCLAW_CONFIG_PATH: /home/node/.openclaw/openclaw.json
    secrets: [gateway_token]
    volumes:
      - ./openclaw.json:/seed/openclaw.json:ro
      - state:/home/node/.openclaw

  methodgate:
    image: methodgate:local
    build: ../..
    network_mode: service:network
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    mem_limit: 512m
    environment:
      METHODGATE_PROFILE: auto
      METHODGATE_POLICY_FILE: /etc/methodgate/policy.yaml
      METHODGATE_UPSTREAM_TOKEN_FILE: /run/secrets/gateway_token
    secrets: [gateway_token]
    volumes:
      - ./policy:/etc/methodgate:ro # a folder: a mounted file misses an editor's rename
      - usage:/var/lib/methodgate # people's token totals

  # docker compose run --rm --user "$(id -u):$(id -g)" key add dashboard --for dashboard
  key:
    profiles: [tools]
    image: methodgate:local
    entrypoint: [/methodgate, key]
    network_mode: none
    read_only: true
    cap_drop: [ALL]
    environment:
      METHODGATE_PROFILE: auto
      METHODGATE_POLICY_FILE: /etc/methodgate/policy.yaml
    volumes:
      - ./policy:/etc/methodgate

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:3000:3000
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/methodgate.json
    secrets: [grafana_password]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/methodgate.json:/etc/dashboards/methodgate.json:ro

secrets:
  gateway_token:
    file: ./secrets/gateway_token
  grafana_password:
    file: ./secrets/grafana_password

volumes:
  state:
  usage:
  prometheus:
