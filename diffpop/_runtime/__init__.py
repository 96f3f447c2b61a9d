"""How work is run: precision, compilation, threads, blocks, progress and the cache on disk."""
