"""Pictures, all drawn from a stored result."""
