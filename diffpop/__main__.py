"""`python -m diffpop` is the `diffpop` command."""

from diffpop.cli import main

if __name__ == "__main__":
    main()
