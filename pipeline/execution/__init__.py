"""Carry out a run: open and check its inputs, solve them block by block, and put the result in its folder."""
