# The whole service on simulated traffic. See docs/how-to/run.md.
#
#   export KINEWAVE_WRITE_KEYS=$(openssl rand -hex 24)
#   docker compose up --build
name: kinewave

x-kinewave: &kinewave
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - data:/var/lib/kinewave
    - compiled:/var/cache/kinewave

x-settings: &settings
  KINEWAVE_KAFKA: kafka:9092
  KINEWAVE_REDIS: redis://redis:6379
  KINEWAVE_ARCHIVE: /var/lib/kinewave/archive
  KINEWAVE_CLOCK: data
  KINEWAVE_REGION_SEGMENTS: "400" # small, so that each worker has a region

x-needs: &needs
  kafka: { condition: service_healthy }
  redis: { condition: service_healthy }
  simulate: { condition: service_completed_successfully }

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false" # or a producer could make a topic with wrong settings
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:9092", --list]
      interval: 15s
      timeout: 15s
      retries: 12

  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s
      retries: 12

  simulate:
    <<: *kinewave
    entrypoint: [sh, -c]
    command:
      - >-
        test -d /var/lib/kinewave/demo ||
        kinewave simulate interchange --minutes 240 --incidents 2 --out /var/lib/kinewave/demo
    healthcheck: { disable: true }

  worker:
    <<: *kinewave
    restart: unless-stopped
    command: [serve, /var/lib/kinewave/demo/site]
    environment:
      <<: *settings
      KINEWAVE_ROLE: worker
    deploy: { replicas: 2 }
    stop_grace_period: 60s
    depends_on: *needs

  api:
    <<: *kinewave
    restart: unless-stopped
    command: [serve, /var/lib/kinewave/demo/site]
    environment:
      <<: *settings
      KINEWAVE_ROLE: api
      KINEWAVE_READ_KEYS: ${KINEWAVE_READ_KEYS:-}
      KINEWAVE_WRITE_KEYS: ${KINEWAVE_WRITE_KEYS:?set it to a long random text}
    ports: ["127.0.0.1:8000:8000"]
    depends_on: *needs

  replay:
    <<: *kinewave
    command:
      - replay
      - /var/lib/kinewave/demo/site
      - /var/lib/kinewave/demo/loops.csv.gz
      - /var/lib/kinewave/demo/travel_times.csv.gz
      - --kafka
      - kafka:9092
      - --speed
      - ${REPLAY_SPEED:-10}
    healthcheck: { disable: true }
    depends_on:
      worker: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      # Viewing needs no account, and there is no administrator whose password could be guessed.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/kinewave.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  compiled:
  data:
  kafka:
  prometheus:
  redis:
