# One proxy. Run as many as you like, each with its own state folder.
# docs/configuration.md describes each setting; the values here are the defaults.

listen: 127.0.0.1:8080            # where clients, a CDN or NGINX connect
nodes: nodes.yaml
state: data/proxy                 # the ring, and large uploads on their way

admin:
  listen: 127.0.0.1:8081
  token: ${THUMBRING_ADMIN_TOKEN}

uploads:
  token: ${THUMBRING_UPLOAD_TOKEN}  # or `anonymous: true`
  max_size: 64MiB
  wait_for: all                   # or one: reply after the first synced copy
  min_copies: 1                   # with fewer owners in reach, a write gets 503

cache:
  memory: 256MiB                  # 0 turns it off

access_log: stdout                # or stderr, off, json, or a path

# Examples of the optional settings:
#
# s3: { listen: "127.0.0.1:8333" }  # for applications and backup tools; see docs/s3.md
# credentials:
#   - { id: app, secret: "${THUMBRING_S3_SECRET}", create_buckets: true }
# origin: http://127.0.0.1:8000   # the old server; files move over as they are asked for
# signing_keys: ["${THUMBRING_SIGNING_KEY}"]
# tls: { listen: "127.0.0.1:8443", certificate: chain.pem, key: key.pem }
# trusted_proxies: [127.0.0.1]
# render: { presets: { thumb: { w: 150, h: 150, fit: cover } } }
# cors: { origins: ["https://example.com"] }
# paths:
#   - { prefix: /, cache_control: "public, max-age=86400" }
#   - { prefix: /invoices/, private: true }
# limits: { requests_per_second: 200 }
