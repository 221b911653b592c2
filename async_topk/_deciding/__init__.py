"""Which cells to read next. No I/O and no clock."""
