"""Thumbring's benchmark. docs/benchmarks.md gives the method.

A scenario (`traffic`, `migration`, `scale`) is a function that takes the options and a `sandbox`
and returns a `report`. It starts a `stack`, which is Thumbring's `cluster` or a peer such as
`nginx`, and loads it through `wrk`, or through `client` for single requests.
"""
