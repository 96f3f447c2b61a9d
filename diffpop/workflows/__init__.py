"""Whole jobs, from a user's file to an answer. The command line is a thin layer on these."""
