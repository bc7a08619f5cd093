# A cluster on one machine. docs/deployment.md has the details.
#
#   scripts/compose-secrets.sh
#   docker compose up -d

x-service: &service
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 20m, max-file: "3" }

x-check: &check
  interval: 5s
  timeout: 3s
  retries: 3
  start_period: 30s

x-build: &build
  context: .
  args:
    RUST_IMAGE: ${RUST_IMAGE:-rust:1-bookworm}
    RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}

x-environment: &environment
  THUMBRING_SECRET: ${THUMBRING_SECRET:?run scripts/compose-secrets.sh first}
  THUMBRING_REDIS_PASSWORD: ${THUMBRING_REDIS_PASSWORD:?run scripts/compose-secrets.sh first}
  THUMBRING_LOG_FORMAT: ${THUMBRING_LOG_FORMAT:-text}

x-node: &node
  <<: *service
  build: *build
  read_only: true
  environment: *environment
  networks: [cluster]
  depends_on:
    redis: { condition: service_healthy }
  healthcheck:
    <<: *check
    test: [CMD, is-ready, "7001"]

services:
  redis:
    <<: *service
    image: ${REDIS_IMAGE:-redis:7.2-bookworm}
    user: redis
    read_only: true
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --requirepass
      - ${THUMBRING_REDIS_PASSWORD:?run scripts/compose-secrets.sh first}
    environment:
      REDISCLI_AUTH: ${THUMBRING_REDIS_PASSWORD:?run scripts/compose-secrets.sh first}
    volumes: ["redis:/data"]
    networks: [cluster]
    healthcheck:
      <<: *check
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]

  node-a:
    <<: *node
    command: node --id a ${THUMBRING_NODE_FLAGS:-}
    volumes: ["./deploy/compose:/etc/thumbring:ro", "node-a:/var/lib/thumbring"]

  node-b:
    <<: *node
    command: node --id b ${THUMBRING_NODE_FLAGS:-}
    volumes: ["./deploy/compose:/etc/thumbring:ro", "node-b:/var/lib/thumbring"]

  node-c:
    <<: *node
    command: node --id c ${THUMBRING_NODE_FLAGS:-}
    volumes: ["./deploy/compose:/etc/thumbring:ro", "node-c:/var/lib/thumbring"]

  node-d:
    <<: *node
    profiles: [grow]
    command: node --id d --config nodes-4.yaml ${THUMBRING_NODE_FLAGS:-}
    volumes: ["./deploy/compose:/etc/thumbring:ro", "node-d:/var/lib/thumbring"]

  proxy:
    <<: *service
    build: *build
    read_only: true
    command: proxy
    environment:
      <<: *environment
      THUMBRING_ADMIN_TOKEN: ${THUMBRING_ADMIN_TOKEN:?run scripts/compose-secrets.sh first}
      THUMBRING_UPLOAD_TOKEN: ${THUMBRING_UPLOAD_TOKEN:?run scripts/compose-secrets.sh first}
      THUMBRING_S3_SECRET: ${THUMBRING_S3_SECRET:?run scripts/compose-secrets.sh first}
      THUMBRING_CACHE_MEMORY: ${THUMBRING_CACHE_MEMORY:-256MiB}
      # For commands, through `exec` or `run`.
      THUMBRING_CONFIG: /etc/thumbring/proxy.yaml
      THUMBRING_ADMIN: http://proxy:8081
      THUMBRING_URL: http://proxy:8080
    tmpfs: [/tmp]
    volumes: ["./deploy/compose:/etc/thumbring:ro", "proxy:/var/lib/thumbring"]
    networks: [default, cluster]
    ports:
      - ${THUMBRING_PUBLISH:-127.0.0.1:8080}:8080
      - ${THUMBRING_ADMIN_PUBLISH:-127.0.0.1:8081}:8081
      - ${THUMBRING_S3_PUBLISH:-127.0.0.1:8333}:8333
    # Started, not healthy: a new node is not ready until the proxy has founded the ring.
    depends_on: [node-a, node-b, node-c]
    # Longer than limits.drain_timeout.
    stop_grace_period: 35s
    healthcheck:
      <<: *check
      test: [CMD, is-ready, "8081"]

  prometheus:
    <<: *service
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    networks: [default, cluster]
    ports: ["${PROMETHEUS_PUBLISH:-127.0.0.1:9090}:9090"]
    healthcheck:
      <<: *check
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    <<: *service
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run scripts/compose-secrets.sh first}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/thumbring.json
    volumes:
      - ./deploy/compose/grafana-datasource.yml:/etc/grafana/provisioning/datasources/thumbring.yml:ro
      - ./deploy/compose/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/thumbring.yml:ro
      - ./deploy/grafana-dashboard.json:/etc/grafana/dashboards/thumbring.json:ro
      - grafana:/var/lib/grafana
    ports: ["${GRAFANA_PUBLISH:-127.0.0.1:3000}:3000"]
    depends_on: [prometheus]
    healthcheck:
      <<: *check
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

networks:
  default:
  cluster:
    internal: true

volumes:
  redis:
  node-a:
  node-b:
  node-c:
  node-d:
  proxy:
  prometheus:
  grafana:
