"""The reference period of a periodic year: which years stand for today, and what their loads were."""
