"""The contract between a strategy and whatever drives it, and the seams for score and price.

A search has no I/O and no clock, so the live client, fitting and replay all drive the same one.
"""
