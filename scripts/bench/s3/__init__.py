"""The S3 rows: Thumbring's S3 listener beside SeaweedFS, MinIO and Garage.

`stores` starts each of them, in the `namespace`. Every request is signed, in `signing`.
"""
