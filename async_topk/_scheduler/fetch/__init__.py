"""Getting one batch of values: through the cache, in parts if need be, with retries."""
