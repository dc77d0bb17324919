"""The public functions: each checks its input, reduces to the driver and builds a result."""
