"""The job of `diffpop fit`: one growth model, with its intervals and checks, and its report."""
