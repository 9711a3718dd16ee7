# In this folder, with TOKEN_SECRET (32 characters or more) and BODY_KEY (64 hexadecimal digits) set:
#
#   evenkeel gateway -c evenkeel.yml --plugin token-check.mjs --plugin ip-allow-list.mjs \
#     --plugin body-encryption.mjs --plugin join-replies.mjs --plugin canary-mark.mjs
discovery:
  static:
    orders:
      - ${ORDERS:http://127.0.0.1:8081}
      - url: ${ORDERS_CANARY:http://127.0.0.1:8082}
        metadata: { version: gray }
    reviews:
      - ${REVIEWS:http://127.0.0.1:8083}

services:
  orders:
    canary:
      rules:
        - when: { headers: { gray: "true" } }
          to: { version: gray }

gateway:
  server: { address: 127.0.0.1, port: 8080 }
  trust-marks: false
  routes:
    - id: orders
      uri: lb://orders
      predicates:
        - Path=/orders/**
      filters:
        - TokenCheck=${TOKEN_SECRET}
        - CanaryUsers=tester-1, tester-2
    - id: internal
      uri: lb://orders
      predicates:
        - Path=/internal/**
      filters:
        - AllowFrom=127.0.1.0/24, ::1
    - id: payments
      uri: lb://orders
      predicates:
        - Path=/payments
      filters:
        - Encrypted=${BODY_KEY}
    - id: overview
      uri: forward:/overview
      predicates:
        - Path=/users/{user}/overview
