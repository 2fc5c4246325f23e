"""`python -m geosae` is the `geosae` command."""

from geosae.cli import main

if __name__ == "__main__":
    main()
