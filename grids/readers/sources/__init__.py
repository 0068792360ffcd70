"""Tables of sources: their rows, their loads over time, what those are of, and their own prices and bounds."""
