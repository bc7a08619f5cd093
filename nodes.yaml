# The cluster and its nodes. Every node and every proxy reads this file.
# docs/configuration.md describes each setting; the values here are the defaults.

cluster: thumbs                   # names the cluster, and prefixes its Redis keys
redis: redis://127.0.0.1:6379     # or { url: ..., password: ... }
secret: ${THUMBRING_SECRET}       # nodes answer only to this

# Placement. These and the node list found the ring. After that, an edit changes
# nothing until you run `thumbring ring apply nodes.yaml`.
copies: 2
virtual_nodes: 100
placement: next-in-list           # or spread, which allows weights and zones

storage:
  depth: 2                        # levels of folders, fixed when a directory is made
  fsync: true                     # false risks the last writes in a power cut
  reserve: 64MiB                  # uploads stop here, leaving room for deletes
  pack_under: 1MiB                # smaller files share segments; 0 keeps one file for each key
  erase_within: 7d                # how long deleted bytes may stay on a disk
  index_cache: 64MiB              # the index's memory, however many files there are

migration:
  files_per_second: 500           # for each node during a ring change; 0 is unpaced

repair:
  compare_every: 10m              # how often owners compare digests
  scrub_every: 30d                # how often every byte is checked
  keep_tombstones: 14d            # how long a delete is remembered, at least

nodes:                            # optional for each: listen, weight, zone
  - { id: a, address: "127.0.0.1:7001", data: data/a }
  - { id: b, address: "127.0.0.1:7002", data: data/b }
  - { id: c, address: "127.0.0.1:7003", data: data/c }
