"""`python -m cadmm_cvx` is the `cadmm` command."""

from cadmm_cvx.command.main import main

if __name__ == "__main__":
    main()
