"""The words, tables and figures of a plan for targets."""
