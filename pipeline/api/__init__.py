"""The public functions, in one thin file each, and what the commands call in their place."""
