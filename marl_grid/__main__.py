"""`python -m marl_grid` is `marl-grid`."""

from marl_grid.cli import main

if __name__ == "__main__":
    main()
