# The cluster that docker-compose.yml starts. Make any change of settings in nodes-4.yaml too.
redis: redis://:${THUMBRING_REDIS_PASSWORD}@redis:6379
secret: ${THUMBRING_SECRET}
nodes:
  - { id: a, address: "node-a:7001", listen: "0.0.0.0:7001", data: /var/lib/thumbring }
  - { id: b, address: "node-b:7001", listen: "0.0.0.0:7001", data: /var/lib/thumbring }
  - { id: c, address: "node-c:7001", listen: "0.0.0.0:7001", data: /var/lib/thumbring }
