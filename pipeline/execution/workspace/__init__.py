"""A run on disk: its work in progress, from which it resumes, and the folder that it is published in."""
