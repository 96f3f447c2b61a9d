"""The browser front of `diffpop app`: viability from a scenario, and advice from surveys.

It needs the extra `diffpop[app]`, and is no part of the Python interface.
"""
