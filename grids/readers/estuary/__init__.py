"""The tables that describe an estuary and the options for it: its segments, their flows, and measures."""
