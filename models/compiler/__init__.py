"""From a declared model to cached machine code: its derivatives, the generated source and the vector types."""
