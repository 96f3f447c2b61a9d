"""The job of `diffpop matrix`: the usual analysis of a stage matrix, and its report."""
