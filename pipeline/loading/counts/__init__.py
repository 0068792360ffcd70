"""From a table of counts to a stored fit."""
