"""What all queries share about one source: its slots, rates, breaker and timing."""
