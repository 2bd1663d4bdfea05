# Kafka, training, the worker, a feed, the gateway and the live page, on a synthetic history.
# See docs/operations.md for your own data, and for what has been checked.

x-casegate: &casegate
  build: .
  volumes:
    - work:/var/lib/casegate
    - ./data:/data:ro

x-settings: &settings
  CASEGATE_BROKER: kafka:19092
  CASEGATE_STORE: store

services:
  kafka:
    image: apache/kafka:4.3.1
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka:/var/lib/kafka/data
    environment:
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_NODE_ID: 1
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server localhost:19092 --list
      interval: 10s
      timeout: 15s
      retries: 12

  history:
    <<: *casegate
    entrypoint: python -m casegate_offline.history.synthetic
    command: history

  train:
    <<: *casegate
    command: >-
      train ${HISTORY:-history/synthetic_transaction.csv}
      --identity ${IDENTITY:-history/synthetic_identity.csv} --days 1..14 --publish
    environment: *settings
    depends_on:
      history: { condition: service_completed_successfully }

  worker:
    <<: *casegate
    command: serve --completions ${COMPLETIONS:-simulated} --http-host 0.0.0.0 --http-port 8080
    environment: *settings
    ports:
      - 127.0.0.1:8080:8080
    restart: on-failure
    stop_grace_period: 20s
    healthcheck:
      test: python -c "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/readyz')"
      interval: 5s
      start_period: 60s
    depends_on:
      kafka: { condition: service_healthy }
      train: { condition: service_completed_successfully }

  feed:
    <<: *casegate
    command: >-
      feed ${HISTORY:-history/synthetic_transaction.csv}
      --identity ${IDENTITY:-history/synthetic_identity.csv} --days 15..28 --speed ${SPEED:-300}
    environment: *settings
    depends_on:
      worker: { condition: service_healthy }

  gateway:
    <<: *casegate
    command: gateway --host 0.0.0.0 --port 8060 --tokens /data/tokens.toml
    environment: *settings
    ports:
      - 127.0.0.1:8060:8060
    depends_on:
      worker: { condition: service_healthy }

  dashboard:
    <<: *casegate
    command: dashboard --host 0.0.0.0 --port 8050
    environment:
      <<: *settings
      CASEGATE_TOKEN: ${CASEGATE_TOKEN:-}
    ports:
      - 127.0.0.1:8050:8050
    depends_on:
      worker: { condition: service_healthy }

volumes:
  kafka:
  work:
