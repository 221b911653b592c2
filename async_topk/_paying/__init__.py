"""Turns wanted cells into requests, and keeps the limits, the retries and the bill."""
