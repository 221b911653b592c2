"""Latency, throughput, CPU and memory, against fetching everything."""
