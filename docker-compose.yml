# The shop on a real Temporal server: docker compose up --build --scale worker=3
name: stepwell

x-stepwell: &stepwell
  build: .
  init: true
  environment:
    STEPWELL_STATUS_ADDRESS: 0.0.0.0:9464
    DATABASE_URL: postgresql://shop:${POSTGRES_PASSWORD:-shop}@postgres:5432/shop
    TEMPORAL_ADDRESS: temporal:7233
    STEPWELL_SINKS: ${STEPWELL_SINKS:-}
    STEPWELL_MASTER_KEYS: ${STEPWELL_MASTER_KEYS:-}
    STEPWELL_TOKENS: ${STEPWELL_TOKENS:-}
    STEPWELL_TEMPORAL_UI: http://127.0.0.1:8233
    SHOP_APPROVAL_ABOVE: ${SHOP_APPROVAL_ABOVE:-100}
    SHOP_APPROVAL_TIMEOUT: ${SHOP_APPROVAL_TIMEOUT:-3 days}

services:
  postgres:
    image: postgres:16.15-alpine
    command: [postgres, -c, max_connections=300]
    environment:
      POSTGRES_USER: shop
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-shop}
    ports: ["127.0.0.1:5432:5432"]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./docker/create-databases.sql:/docker-entrypoint-initdb.d/create-databases.sql:ro
    healthcheck:
      # Over TCP, because the server that first fills the volume answers only on a socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, shop]
      interval: 2s
      retries: 60
    restart: unless-stopped

  temporal-schema:
    image: temporalio/admin-tools:1.32.0
    entrypoint: [/bin/sh, /temporal-schema.sh]
    environment:
      SQL_PASSWORD: ${POSTGRES_PASSWORD:-shop}
    volumes: ["./docker/temporal-schema.sh:/temporal-schema.sh:ro"]
    depends_on:
      postgres: {condition: service_healthy}

  temporal:
    image: temporalio/server:1.32.0
    environment:
      DB: postgres12
      DB_PORT: "5432"
      POSTGRES_SEEDS: postgres
      POSTGRES_USER: shop
      POSTGRES_PWD: ${POSTGRES_PASSWORD:-shop}
      BIND_ON_IP: 0.0.0.0
      DYNAMIC_CONFIG_FILE_PATH: /etc/temporal/dynamic-config.yaml
    ports: ["127.0.0.1:7233:7233"]
    volumes: ["./docker/temporal-dynamic-config.yaml:/etc/temporal/dynamic-config.yaml:ro"]
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "7233"]
      interval: 2s
      retries: 60
    depends_on:
      temporal-schema: {condition: service_completed_successfully}
    restart: unless-stopped

  temporal-namespace:
    image: temporalio/admin-tools:1.32.0
    entrypoint: [/bin/sh, /temporal-namespace.sh]
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    volumes: ["./docker/temporal-namespace.sh:/temporal-namespace.sh:ro"]
    depends_on:
      temporal: {condition: service_healthy}

  temporal-ui:
    image: temporalio/ui:2.49.1
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    ports: ["127.0.0.1:8233:8080"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/"]
      interval: 5s
      retries: 24
    depends_on:
      temporal: {condition: service_healthy}
    restart: unless-stopped

  migrate:
    <<: *stepwell
    command: [migrate]
    depends_on:
      postgres: {condition: service_healthy}

  worker:
    <<: *stepwell
    command: [worker]
    # Longer than a worker takes to finish the work in flight.
    stop_grace_period: 30s
    healthcheck: &ready
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      interval: 10s
      timeout: 15s
    depends_on:
      migrate: {condition: service_completed_successfully}
      temporal-namespace: {condition: service_completed_successfully}
    restart: unless-stopped

  relay:
    <<: *stepwell
    command: [relay]
    healthcheck: *ready
    depends_on:
      migrate: {condition: service_completed_successfully}
      temporal-namespace: {condition: service_completed_successfully}
    restart: unless-stopped

  # Needs STEPWELL_TOKENS: docker compose --profile page up
  page:
    <<: *stepwell
    profiles: [page]
    command: [serve, --address, "0.0.0.0:8234"]
    ports: ["127.0.0.1:8234:8234"]
    healthcheck: *ready
    depends_on:
      migrate: {condition: service_completed_successfully}
    restart: unless-stopped

volumes:
  postgres:
