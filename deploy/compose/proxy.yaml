# The proxy of docker-compose.yml, which decides where these listeners are published.
listen: 0.0.0.0:8080
nodes: nodes.yaml
state: /var/lib/thumbring
admin:
  listen: 0.0.0.0:8081
  token: ${THUMBRING_ADMIN_TOKEN}
uploads:
  token: ${THUMBRING_UPLOAD_TOKEN}
cache:
  memory: ${THUMBRING_CACHE_MEMORY}
s3:
  listen: 0.0.0.0:8333
credentials:
  - id: app
    secret: ${THUMBRING_S3_SECRET}
    create_buckets: true
