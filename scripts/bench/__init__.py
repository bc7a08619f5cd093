"""Thumbring's benchmark. docs/benchmarks.md gives the method.

A scenario is a list of rows. A row is a function that takes the `rig` and returns a `report`.
The rig starts and fills each `stack` once: Thumbring's `cluster`, or a peer such as `nginx`.
A row loads them through `wrk`, or through `client` for single requests.
"""
