"""What a result holds, how it is read, and its totals. Nothing here needs the code that solved it."""
