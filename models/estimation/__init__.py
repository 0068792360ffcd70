"""Fit what observations can fix, and test the fit on those that were held out."""
